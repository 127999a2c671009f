#pragma once

#include "snn/core/error.h"

namespace snn::test {

/// The shell words that start so many processes of the command after them, on loopback.
/// Open MPI's plug-ins leak and are then unloaded, so no suppression can name them.
inline std::string mpirun(int ranks) {
  return concat(
      "timeout 300 mpirun --allow-run-as-root --oversubscribe --bind-to none --mca btl self,vader ",
      "--mca pml ob1 --mca oob_tcp_if_include lo --mca mpi_yield_when_idle 1 ",
      "-x LSAN_OPTIONS=detect_leaks=0 -n ", ranks, " ");
}

}  // namespace snn::test

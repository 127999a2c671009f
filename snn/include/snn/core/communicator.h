#pragma once

#include <functional>
#include <memory>
#include <span>

#include "snn/core/options.h"

namespace snn {

/// The processes that run together. Every call below but the accessors is collective: all ranks
/// make it, in the same order. A single process needs no MPI, and never initialises it.
class Communicator {
 public:
  /// All the processes that `mpirun` or `srun` started, or else just this one. It is an error if
  /// MPI joins another number. A rank that fails, or ends while others wait for it, ends the job.
  static std::shared_ptr<Communicator> world();
  static std::shared_ptr<Communicator> single();
  /// The processes of an `MPI_Comm`, in an application that has initialised MPI itself.
  template <class MpiComm>
  static std::shared_ptr<Communicator> from_mpi(const MpiComm& communicator) {
    return adopt(&communicator, sizeof(MpiComm));
  }

  Communicator(const Communicator&) = delete;
  Communicator& operator=(const Communicator&) = delete;
  ~Communicator();

  int rank() const { return rank_; }
  int size() const { return size_; }
  /// Its rank among those on the same machine, and their number.
  int local_rank() const { return local_rank_; }
  int local_size() const { return local_size_; }

  /// Joins what every rank gives, in the order of ranks; `starts` gets where each one's begins.
  void gather(std::span<const int32_t> own, std::vector<int32_t>& all,
              std::vector<int>& starts) const;
  std::vector<std::string> gather(const std::string& own) const;
  /// Sums a float32, float64 or int64 tensor over the ranks, in place.
  void sum(const Tensor& values) const;
  int64_t sum(int64_t value) const;

  /// Runs `work`, which must not communicate. If it throws on any rank, every rank throws a
  /// `Together` error with the lowest such rank's message.
  void together(const std::function<void()>& work) const;
  /// Ends every rank at once. Not collective.
  [[noreturn]] void abort(int status) const;

 private:
  struct Handle;
  Communicator();
  static std::shared_ptr<Communicator> adopt(const void* communicator, size_t size);

  std::unique_ptr<Handle> handle_;
  int rank_ = 0, size_ = 1, local_rank_ = 0, local_size_ = 1;
};

/// Marks an error that every rank has thrown, so that none is left waiting for another.
struct Together {};

}  // namespace snn

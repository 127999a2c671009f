// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include "snn/io/nir.h"

namespace snn {

struct ConvertOptions : Options<ConvertOptions> {
  Option<std::string> dialect{this, "dialect", "snn", "dialect of a network file: snn or spaic"};
  Option<std::string> weights{this, "weights", "separate",
                              "where a network file's weights go: separate, combined or none"};
  Option<bool> weights_only{this, "weights_only", false,
                            "write a plain state_dict, not a checkpoint"};
  Option<bool> fold{
      this, "fold", false,
      "for inference: fold norms into the weights, and fix learned delays and constants"};
  Option<bool> force{this, "force", false, "replace the output if it exists"};
  Option<NirOptions> nir{this, "nir", NirOptions(), "how a NIR file is read or written"};
};

/// Translates between checkpoints, network files, NIR and tensor files, as `snn convert` does. The
/// extension of `out` picks the format; without one, `out` is a folder for a network file. Returns
/// the path of the file that it wrote. What a file of tensors holds and `out` cannot keep is an
/// error, unless `weights_only` leaves it out.
std::filesystem::path convert_file(const std::filesystem::path& in,
                                   const std::filesystem::path& out,
                                   const ConvertOptions& options = {});

}  // namespace snn

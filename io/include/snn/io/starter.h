// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include <filesystem>

#include "snn/core/options.h"

namespace snn {

/// The work of `snn init`: looks at the file or folder `data`, and writes a commented `config` with
/// a network that suits it. Returns that `config`, the `format` of the data, its `train_samples`,
/// `test_samples` and `classes`, and what was `found`, as lines for people.
///
/// `format` has options of the data set that are not to be guessed, such as `{{"target",
/// "price"}}`, and may have its `type`. A file that exists is replaced only with `overwrite`.
Description write_starter_config(const std::filesystem::path& data,
                                 const std::filesystem::path& config,
                                 const Description& format = Description::object(),
                                 bool overwrite = false);

}  // namespace snn

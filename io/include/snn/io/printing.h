// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include <string>
#include <string_view>

#include "snn/core/options.h"

// Names of files, classes and layers may hold any bytes. These write them as valid UTF-8, in such a
// way that different names stay different: replacing each `\xHH` by that byte gives the name back.
namespace snn {

/// One line that cannot command a terminal. Control characters, marks that turn the direction of
/// text, and bytes that are not UTF-8 become `\xHH`.
std::string printable(std::string_view name);
/// The same for every key and string of a tree.
Description printable_tree(const Description& tree);

/// One line of JSON. Only bytes that are not UTF-8 become `\xHH`, since JSON escapes the rest.
std::string json_text(const Description& tree);

}  // namespace snn

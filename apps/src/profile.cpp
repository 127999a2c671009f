#include "profile.h"

#include <iomanip>

#include "console.h"

namespace snn::app {

void print_profile(const Description& profile, std::ostream& out) {
  size_t width = 5;
  for (const auto& item : profile.items()) width = std::max(width, item.key().size());
  const auto row = [&](const std::array<std::string, 5>& cells) {
    out << std::left << std::setw(static_cast<int>(width)) << cells[0] << std::right;
    for (size_t k = 1; k < cells.size(); ++k) out << std::setw(k == 3 ? 21 : 10) << cells[k];
    out << '\n';
  };
  row({"layer", "seconds", "firing", "synaptic operations", "path"});
  for (const auto& item : profile.items()) {
    const Description& layer = item.value();
    row({item.key(), fixed(layer["seconds"], 3),
         layer.contains("firing") ? percent(layer["firing"]) : "",
         layer.contains("operations") ? layer["operations"].dump() : "", layer["path"]});
  }
}

}  // namespace snn::app

#include <iomanip>

#include "command.h"
#include "snn/io/inspect.h"

namespace snn::app {
namespace {

std::string cell_text(const Description& value) {
  if (value.is_null()) return "-";
  if (value.is_number_float()) return concat(value.get<double>());
  return value.is_string() ? value.get<std::string>() : value.dump();
}

void print_table(const Description& rows, const std::vector<std::string>& columns,
                 std::ostream& out) {
  std::vector<std::vector<std::string>> cells = {columns};
  for (const auto& row : rows) {
    cells.emplace_back();
    for (const auto& column : columns)
      cells.back().push_back(cell_text(row.value(column, Description())));
  }
  std::vector<size_t> widths(columns.size());
  for (const auto& line : cells) {
    for (size_t c = 0; c + 1 < line.size(); ++c)
      widths[c] = std::max(widths[c], line[c].size() + 2);
  }
  for (const auto& line : cells) {
    for (size_t c = 0; c < line.size(); ++c)
      out << std::left << std::setw(static_cast<int>(widths[c])) << line[c];
    out << '\n';
  }
  out << '\n';
}

class InspectCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"FILE", &file_, "a tensor file, checkpoint, network, MIDI file or event recording"}};
  }

  Description run(const Common& common) override {
    try {
      return inspect_file(file_, common.settings());
    } catch (const OptionError&) {
      if (is_model_file(file_)) common.nir_options();  // throws, and names the wrong --set
      throw;
    }
  }

  void print(const Description& result, std::ostream& out) const override {
    Description rest = result;
    if (result.contains("tensors")) {
      Description rows = Description::array();
      for (const auto& item : result["tensors"].items()) {
        rows.push_back(item.value());
        rows.back()["tensor"] = item.key();
      }
      print_table(rows, {"tensor", "shape", "dtype", "sum"}, out);
    }
    if (result.contains("layers")) {
      print_table(result["layers"], {"name", "type", "input", "output", "parameters"}, out);
    }
    rest.erase("tensors");
    rest.erase("layers");
    Command::print(rest, out);
  }

 private:
  std::string file_;
};

}  // namespace

SNN_COMMAND(InspectCommand, "inspect", "Show what a file holds",
            "snn inspect best.pth\nsnn inspect model.nir\nsnn inspect song.mid --json\n"
            "snn inspect camera.csv --set time_unit=ms --set allow_truncated=true");

}  // namespace snn::app

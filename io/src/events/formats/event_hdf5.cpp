// Events in HDF5: as columns in a group (DSEC), as records (Prophesee), or as an array [N, 4].

#include <deque>

#include "events/formats/event_table.h"
#include "files/hdf5_file.h"
#include "files/text.h"

namespace snn {
namespace {

std::vector<std::string> column_names(const Hdf5Node& node) {
  auto names = node.is_group() ? node.names() : node.fields();
  std::erase(names, "t_offset");
  return names;
}

bool has_four_columns(const Hdf5Node& node) {
  return node.shape().size() == 2 && node.shape()[1] == 4;
}

// The tables of events in the first few levels of a file.
std::vector<Hdf5Node> find_tables(const Hdf5Node& root) {
  constexpr int kMaxNodes = 1000, kMaxDepth = 4;
  std::vector<Hdf5Node> tables;
  int64_t visited = 0;
  for (std::deque pending = {root}; !pending.empty(); pending.pop_front()) {
    const Hdf5Node node = pending.front();
    if (match_names(column_names(node)) ||
        (has_four_columns(node) && node.path().ends_with("/events"))) {
      tables.push_back(node);
    } else if (node.is_group() && std::ranges::count(node.path(), '/') < kMaxDepth) {
      const auto names = node.names();
      if (visited + std::ssize(names) > kMaxNodes) continue;
      visited += std::ssize(names);
      for (const auto& name : names) {
        if (!node.is_link(name)) pending.push_back(node[name]);
      }
    }
  }
  return tables;
}

Hdf5Node choose_table(const Hdf5Node& root, const std::string& stream) {
  const std::string path = stream.substr(stream.starts_with('/') ? 1 : 0);
  const Hdf5Node start = path.empty() ? root : root[path];
  const auto tables = has_four_columns(start) ? std::vector{start} : find_tables(start);
  if (tables.size() == 1) return tables[0];
  if (tables.empty()) {
    throw FileError(
        "expected a NIR graph, a data set like SHD or DVS-Gesture, or events: columns ",
        "or fields named t, x, y and p, or an array [N, 4] that is named events or that ",
        "the option 'stream' gives");
  }
  throw FileError("there are ", tables.size(), " tables of events, such as ", tables[0].path(),
                  " and ", tables[1].path(), "; set the option 'stream' to the path of one");
}

// The unit of the times may also be an attribute of their column.
std::optional<NamedColumns> hdf5_columns(const Hdf5Node& table,
                                         const std::vector<std::string>& names) {
  auto match = match_names(names);
  if (!match || match->unit || !table.is_group()) return match;
  const Hdf5Node times = table[names[match->index[0]]];
  match->unit =
      microseconds_in(lower_case(times.attribute("unit") + " " + times.attribute("units")));
  return match;
}

// The t_offset in the table's own group, or else in the nearest one above it.
double nearest_offset(const Hdf5Node& root, const Hdf5Node& table) {
  for (std::string path = table.path();; path.resize(path.rfind('/'))) {
    const Hdf5Node group = path.empty() ? root : root[path.substr(1)];
    if (group.is_group() && group.has("t_offset")) {
      const auto offset = group["t_offset"].numbers();
      if (offset.size() != 1) throw FileError(path, "/t_offset must be one number");
      return offset[0];
    }
    if (path.empty()) return 0;
  }
}

class Hdf5Decoder : public TableDecoder {
 public:
  Hdf5Decoder(const Hdf5Node& root, const EventHints& hints)
      : TableDecoder(hints), table_(choose_table(root, hints.stream)) {
    format = "HDF5";
    const auto names = column_names(table_);
    for (const size_t index : choose(hdf5_columns(table_, names))) {
      if (!named()) break;
      sources_.push_back(table_.is_group() ? Source{table_[names[index]]}
                                           : Source{table_, names[index]});
    }
    count_rows();
    const std::string geometry = root.attribute("geometry");
    if (!geometry.empty()) sensor = {size_after(geometry, ""), size_after(geometry, "x")};
    time_offset = nearest_offset(root, table_);
  }

 private:
  struct Source {
    Hdf5Node node;
    std::string field = {};
  };

  void count_rows() {
    const auto shape = (named() ? sources_[0].node : table_).shape();
    const auto is_column = [&](const Source& source) {
      return source.node.shape() == shape &&
             (shape.size() == 1 || (shape.size() == 2 && shape[1] == 1));
    };
    if (!std::ranges::all_of(sources_, is_column)) {
      throw FileError("t, x, y and p in ", table_.path(), " must be columns of one length");
    }
    rows_ = shape[0];
    // Rows that were never written read as zeros, so a tiny file can declare any number.
    if (rows_ < 0 ||
        rows_ > Hdf5Node::kUnchecked + Hdf5Node::kMaxPerByte / 16 * table_.file_size()) {
      throw FileError(table_.path(), " declares ", rows_,
                      " events, but the file does not hold them");
    }
  }

  // Each read has a fixed cost, so it takes many more rows than other formats do.
  void read(Columns& columns) override {
    first_ += count_;
    count_ = std::min<int64_t>(16 * kChunk, rows_ - first_);
    if (count_ == 0) return;
    for (size_t i = 0; i < sources_.size(); ++i) {
      columns[i] = sources_[i].node.rows(first_, count_, sources_[i].field);
    }
    if (named()) return;
    const auto cells = table_.rows(first_, count_);
    for (size_t i = 0; i < cells.size(); ++i) columns[i % 4].push_back(cells[i]);
  }
  std::string place(size_t row) const override {
    return concat(table_.path(), ", row ", first_ + row);
  }

  Hdf5Node table_;
  std::vector<Source> sources_;  // of t, x, y and p, if they have names
  int64_t rows_ = 0, first_ = 0, count_ = 0;
};

}  // namespace

std::unique_ptr<EventDecoder> open_event_hdf5(const std::filesystem::path& file,
                                              const EventHints& hints) {
  return std::make_unique<Hdf5Decoder>(Hdf5Node(file), hints);
}

}  // namespace snn

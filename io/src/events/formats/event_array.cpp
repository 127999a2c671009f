// Events in .npy and .npz files.

#include "events/formats/event_table.h"
#include "files/array.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

class ArrayDecoder : public TableDecoder {
 public:
  ArrayDecoder(const Value& table, const EventHints& hints) : TableDecoder(hints) {
    format = "NumPy";
    const Value::Dict arrays = table.tensors();
    std::vector<std::string> names;
    names.reserve(arrays.size());
    for (const auto& [name, array] : arrays) names.push_back(name.substr(name.rfind('.') + 1));
    const auto index = choose(match_names(names));
    const size_t whole =
        arrays.size() == 1 ? 0 : std::ranges::find(names, "events") - names.begin();
    for (size_t i = 0; i < 4; ++i) {
      if (named()) {
        const Array& column = arrays[index[i]].second.as<Array>();
        columns_[i] = column.shape.size() == 1 ? column : column_of(column, 0, 1);
      } else if (whole < arrays.size()) {
        columns_[i] = column_of(arrays[whole].second.as<Array>(), i, 4);
      }
      if (columns_[i].shape.size() != 1 || columns_[i].shape != columns_[0].shape) {
        throw FileError(
            "expected events: an array of shape [N, 4] that is alone or named events, or ",
            "columns of one length named t, x, y and p");
      }
    }
  }

 private:
  // `count` elements, `stride` apart, from element `first` of the memory of `array`.
  static Array elements(const Array& array, int64_t first, int64_t count, int64_t stride) {
    if (count == 0) return {array.dtype, {0}, {1}, {}};
    const size_t skipped = first * type_of(array).size;
    return strided_array(type_of(array), {count}, {stride},
                         array.bytes.slice(skipped, array.bytes.size() - skipped));
  }

  static Array column_of(const Array& table, size_t column, int64_t width) {
    if (table.shape.size() != 2 || table.shape[1] != width) return {};
    return elements(table, static_cast<int64_t>(column) * table.strides[1], table.shape[0],
                    table.strides[0]);
  }

  void read(Columns& columns) override {
    first_ += count_;
    count_ = std::min<int64_t>(kChunk, columns_[0].shape[0] - first_);
    for (size_t i = 0; i < 4 && count_ > 0; ++i) {
      const int64_t stride = columns_[i].strides[0];
      columns[i] = elements(columns_[i], first_ * stride, count_, stride).to_doubles();
    }
  }
  std::string place(size_t row) const override { return concat("row ", first_ + row); }

  std::array<Array, 4> columns_;
  int64_t first_ = 0, count_ = 0;
};

}  // namespace

std::unique_ptr<EventDecoder> open_event_array(const Bytes& file, const EventHints& hints) {
  return std::make_unique<ArrayDecoder>(parse_value(file), hints);
}

}  // namespace snn

// NumPy's format: "\x93NUMPY", a version, and a Python literal that describes the data after it.
#include <charconv>

#include "files/array.h"
#include "files/byte_reader.h"
#include "files/zip.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

constexpr std::string_view kNpyMagic = "\x93NUMPY";
constexpr uint32_t kMaxNpyHeader = 1 << 20;

/// Parses the dictionaries, sequences, strings, integers and booleans of a header.
class Literal {
 public:
  explicit Literal(std::string_view text) : text_(text) {}

  Value parse(int depth = 0) {
    if (depth > 8) malformed();
    if (accept("True")) return true;
    if (accept("False")) return false;
    if (accept("'")) return quoted('\'');
    if (accept("\"")) return quoted('"');
    if (accept("(")) return sequence(")", depth);
    if (accept("[")) return sequence("]", depth);
    if (!accept("{")) return integer();
    Value::Dict entries;
    for (; !accept("}"); accept(",")) {
      std::string key = parse(depth + 1).as<std::string>();
      if (!accept(":")) malformed();
      entries.emplace_back(std::move(key), parse(depth + 1));
    }
    return entries;
  }

 private:
  [[noreturn]] static void malformed() { throw FileError("damaged .npy header"); }

  bool accept(std::string_view token) {
    text_.remove_prefix(std::min(text_.find_first_not_of(" \n"), text_.size()));
    const bool found = text_.starts_with(token);
    if (found) text_.remove_prefix(token.size());
    return found;
  }

  Value quoted(char quote) {
    const size_t end = text_.find(quote);
    if (end == std::string_view::npos) malformed();
    std::string content(text_.substr(0, end));
    text_.remove_prefix(end + 1);
    return content;
  }

  Value sequence(std::string_view close, int depth) {
    Value::List items;
    for (; !accept(close); accept(",")) items.push_back(parse(depth + 1));
    return items;
  }

  Value integer() {
    int64_t number = 0;
    const auto [end, error] = std::from_chars(text_.begin(), text_.end(), number);
    if (error != std::errc()) malformed();
    text_ = {end, text_.end()};
    accept("L");  // Python 2
    return number;
  }

  std::string_view text_;
};

/// The type that "<f4" names.
const ElementType& element_type(std::string_view descr) {
  const auto* type = find_type(&ElementType::numpy, descr.substr(descr.empty() ? 0 : 1));
  if (type == nullptr) {
    throw FileError("unsupported NumPy type '", descr, "'; expected numbers or booleans");
  }
  return *type;
}

Array npy_array(std::string_view descr, const std::vector<int64_t>& shape, const Bytes& data,
                bool column_major) {
  const ElementType& type = element_type(descr);
  Array array = dense_array(type, shape, data, column_major);
  if (descr[0] == '>') array.bytes = swap_byte_order(type, array.bytes);
  return array;
}

/// Splits records into one array for each field. Padding is a nameless field of type "|V3".
Value::Dict record_columns(const Value::List& fields, const std::vector<int64_t>& shape,
                           const Bytes& data, bool column_major) {
  struct Column {
    std::string name, descr;
    size_t offset, size;
  };
  std::vector<Column> layout;
  size_t record = 0;
  for (const Value& field : fields) {
    const auto& parts = field.as<Value::List>();
    if (parts.size() != 2) throw FileError("record fields that hold arrays are not supported");
    const auto& descr = parts[1].as<std::string>();
    if (descr.starts_with("|V")) {
      record += static_cast<size_t>(
          count_elements({Literal(std::string_view(descr).substr(2)).parse().as<int64_t>()}));
      continue;
    }
    layout.push_back({parts[0].as<std::string>(), descr, record, element_type(descr).size});
    record += layout.back().size;
  }
  const auto count = static_cast<size_t>(count_elements(shape));
  if (record != 0 && count > data.size() / record) {
    throw FileError("truncated: ", count, " records of ", record, " bytes do not fit the file");
  }
  Value::Dict arrays;
  for (const Column& column : layout) {
    std::string bytes(count * column.size, '\0');
    for (size_t i = 0; i < count; ++i) {
      std::memcpy(&bytes[i * column.size], data.data() + i * record + column.offset, column.size);
    }
    arrays.emplace_back(column.name,
                        npy_array(column.descr, shape, Bytes(std::move(bytes)), column_major));
  }
  return arrays;
}

void stream_npy(const Array& array, const Consumer& consume) {
  const ElementType& type = type_of(array);
  if (type.numpy.empty())
    throw FileError("NumPy has no ", type.torch, "; write a .pt file instead");
  std::string text = concat("{'descr': '", type.size == 1 ? '|' : '<', type.numpy,
                            "', 'fortran_order': False, 'shape': (");
  for (const int64_t size : array.shape) text += concat(size, ", ");
  text += ")}";
  text.append(-(kNpyMagic.size() + 4 + text.size() + 1) % 64, ' ');
  text += '\n';
  std::string header(kNpyMagic);
  append_le<uint16_t>(header, 1);  // version 1.0
  append_le(header, static_cast<uint16_t>(text.size()));
  consume(header + text);
  stream_row_major(array, consume);
}

}  // namespace

Value parse_npy(const Bytes& file) {
  ByteReader in(file);
  if (in.text(kNpyMagic.size()) != kNpyMagic) throw FileError("not a .npy file");
  const int version = in.le<uint8_t>();
  in.skip(1);
  if (version < 1 || version > 3) throw FileError("unsupported .npy version ", version);
  const uint32_t size = version == 1 ? in.le<uint16_t>() : in.le<uint32_t>();
  if (size > kMaxNpyHeader) throw FileError("the .npy header is past the limit of 1 MiB");
  const Value header = Literal(in.text(size)).parse();
  std::vector<int64_t> shape;
  for (const Value& extent : header.at("shape").as<Value::List>()) {
    shape.push_back(extent.as<int64_t>());
  }
  const bool column_major = header.at("fortran_order").as<bool>();
  const Value& descr = header.at("descr");
  const Bytes data = in.take(in.remaining());
  if (descr.is<Value::List>())
    return record_columns(descr.as<Value::List>(), shape, data, column_major);
  const auto& code = descr.as<std::string>();
  if (code == "|O") return parse_pickle(data);
  if (code.size() > 1 && std::string_view("USMm").find(code[1]) != std::string_view::npos) {
    return Value::Opaque{"numpy.ndarray of " + code, {}};  // text or dates
  }
  return npy_array(code, shape, data, column_major);
}

Value parse_npz(const ZipEntries& entries) {
  Value::Dict arrays;
  for (const auto& entry : entries) {
    const std::string& name = entry.first;
    if (!name.ends_with(".npy")) {
      throw FileError("this zip archive is neither a .pt nor a .npz file: it holds '", name,
                      "'; unpack it first");
    }
    naming("entry '" + name + "'",
           [&] { arrays.emplace_back(name.substr(0, name.size() - 4), parse_npy(entry.second)); });
  }
  return arrays;
}

void write_npy(Writer& out, const Array& array) {
  stream_npy(array, [&](std::string_view piece) { out.write(piece); });
}

void write_npz(Writer& out, const Value::Dict& tensors) {
  ZipWriter zip(out);
  for (const auto& entry : tensors) {
    naming("tensor '" + entry.first + "'", [&] {
      zip.add(entry.first + ".npy",
              [&](const Consumer& consume) { stream_npy(entry.second.as<Array>(), consume); });
    });
  }
  zip.finish();
}

}  // namespace snn

// NumPy's format: "\x93NUMPY", a version, and a Python literal that describes the data after it.
#include <charconv>
#include <set>

#include "files/array.h"
#include "files/byte_reader.h"
#include "files/text.h"
#include "tensors/formats/python_objects.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/formats/value_tree.h"

namespace snn {
namespace {

constexpr std::string_view kNpyMagic = "\x93NUMPY";
constexpr uint32_t kMaxNpyHeader = 1 << 20;

/// Parses the dictionaries, sequences, strings, integers and booleans of a header.
class Literal {
 public:
  Literal(std::string_view text, bool latin1) : text_(text), latin1_(latin1) {}

  Value parse(int depth = 0) {
    if (depth > 32) malformed();
    if (accept("True")) return true;
    if (accept("False")) return false;
    if (accept("None")) return {};
    accept("u");  // Python 2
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

  char take() {
    if (text_.empty()) malformed();
    const char c = text_.front();
    text_.remove_prefix(1);
    return c;
  }

  Value quoted(char quote) {
    std::string content;
    for (char c = take(); c != quote; c = take()) {
      if (c == '\\') {
        append_utf8(content, escaped());
      } else if (latin1_) {
        append_utf8(content, static_cast<uint8_t>(c));
      } else {
        content += c;
      }
    }
    return content;
  }

  /// The character that `repr` wrote behind a backslash.
  uint32_t escaped() {
    const char c = take();
    const size_t length = c == 'x' ? 2 : c == 'u' ? 4 : c == 'U' ? 8 : 0;
    if (length == 0) return c == 'n' ? '\n' : c == 'r' ? '\r' : c == 't' ? '\t' : c & 0x7F;
    const std::string_view digits = text_.substr(0, length);
    uint32_t code = 0;
    if (std::from_chars(digits.begin(), digits.end(), code, 16).ptr != digits.end()) malformed();
    text_.remove_prefix(digits.size());
    return code;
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
  bool latin1_;
};

/// A type as a header describes it: a code such as "<f4", or the fields of a record.
struct Dtype {
  struct Field;

  std::string code;
  bool big_endian = false, has_objects = false;
  std::vector<Field> fields;
  int64_t size = 0;
};

struct Dtype::Field {
  /// Empty for padding.
  std::string name;
  Dtype type;
  /// Of the array that each record holds in this field.
  std::vector<int64_t> shape;
  int64_t offset, size;
};

std::vector<int64_t> npy_shape(const Value& tuple) {
  std::vector<int64_t> shape;
  for (const Value& extent : tuple.as<Value::List>()) shape.push_back(extent.as<int64_t>());
  return shape;
}

/// A byte order, a letter and a size, which for text of type U counts characters of four bytes.
Dtype plain_dtype(std::string_view descr) {
  Dtype type{.big_endian = descr.starts_with('>')};
  type.code = descr.substr(std::min(descr.find_first_not_of("<>|="), descr.size()));
  type.has_objects = type.code.starts_with('O');
  if (type.has_objects) return type;
  const char* end = type.code.data() + type.code.size();
  if (type.code.empty() ||
      std::from_chars(type.code.data() + 1, end, type.size).ec != std::errc()) {
    throw FileError("unknown NumPy type '", descr, "'");
  }
  type.size = count_elements({type.size, type.code[0] == 'U' ? 4 : 1});
  return type;
}

/// A field is (name, type) or (name, type, shape), and its name may be (title, name).
Dtype parse_dtype(const Value& descr) {
  if (!descr.is<Value::List>()) return plain_dtype(descr.as<std::string>());
  Dtype record;
  for (const Value& entry : descr.as<Value::List>()) {
    const auto& parts = entry.as<Value::List>();
    if (parts.size() != 2 && parts.size() != 3) throw FileError("damaged .npy header");
    const bool titled = parts[0].is<Value::List>() && parts[0].as<Value::List>().size() == 2;
    Dtype::Field field{(titled ? parts[0].as<Value::List>()[1] : parts[0]).as<std::string>(),
                       parse_dtype(parts[1]),
                       parts.size() == 3 ? npy_shape(parts[2]) : std::vector<int64_t>(),
                       record.size};
    field.size = count_elements({field.type.size, count_elements(field.shape)});
    record.size += field.size;
    record.has_objects = record.has_objects || field.type.has_objects;
    record.fields.push_back(std::move(field));
  }
  return record;
}

/// Texts of a fixed width, padded with zeros: bytes, or for type U characters of four bytes.
Value::List npy_texts(const Dtype& type, const Bytes& data) {
  Value::List texts;
  for (ByteReader in(data); !in.done();) {
    std::string text;
    if (type.code[0] == 'S') text = in.text(type.size);
    for (int64_t k = 0; type.code[0] == 'U' && k < type.size; k += 4) {
      append_utf8(text, std::min<uint32_t>(type.big_endian ? in.be<uint32_t>() : in.le<uint32_t>(),
                                           0x10FFFF));
    }
    texts.emplace_back(text.substr(0, text.find('\0')));
  }
  return texts;
}

/// The array of `type` whose elements fill `data`. Records give one array for each field.
Value npy_array(const Dtype& type, const std::vector<int64_t>& shape,
                const std::vector<int64_t>& strides, const Bytes& data) {
  if (const auto* number = find_type(&ElementType::numpy, type.code)) {
    return strided_array(*number, shape, strides,
                         type.big_endian ? swap_byte_order(*number, data) : data);
  }
  if (type.code.starts_with('f') || type.code.starts_with('c')) return unreadable_tensor(type.code);
  if (!type.code.empty()) {  // text or dates
    Value::Opaque other{"numpy.ndarray of " + type.code, {}};
    const bool texts = type.code.starts_with('U') || type.code.starts_with('S');
    if (texts && shape.size() == 1 && type.size > 0)
      other.fields.emplace_back("texts", npy_texts(type, data));
    return other;
  }
  Value::Dict columns;
  for (const Dtype::Field& field : type.fields) {
    if (field.name.empty()) continue;
    std::string column;
    column.reserve(type.size == 0 ? 0 : data.size() / type.size * field.size);
    for (size_t at = field.offset; field.size > 0 && at < data.size(); at += type.size) {
      column += data.view().substr(at, field.size);
    }
    std::vector<int64_t> axes = shape, steps = strides;
    axes.insert(axes.end(), field.shape.begin(), field.shape.end());
    count_elements(axes);
    for (int64_t& step : steps) step *= count_elements(field.shape);
    std::ranges::copy(dense_strides(field.shape), std::back_inserter(steps));
    columns.emplace_back(field.name, npy_array(field.type, axes, steps, Bytes(std::move(column))));
  }
  return columns;
}

/// Whether a zip archive can hold `name` as it is, and it stays in the folder that it is unpacked
/// to.
bool is_member_name(const std::string& name) {
  const std::string folders = "/" + name.substr(0, name.rfind('/') + 1);
  const auto is_odd = [](char c) { return c == '\\' || static_cast<uint8_t>(c) < ' '; };
  const auto has = [&](const char* part) { return folders.find(part) != std::string::npos; };
  return std::ranges::none_of(name, is_odd) && !has("//") && !has("/./") && !has("/../");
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

bool is_npy(const Bytes& file) { return file.view().starts_with(kNpyMagic); }

Value parse_npy(const Bytes& file) {
  ByteReader in(file);
  if (in.text(kNpyMagic.size()) != kNpyMagic) throw FileError("not a .npy file");
  const int version = in.le<uint8_t>();
  in.skip(1);
  if (version < 1 || version > 3) throw FileError("unsupported .npy version ", version);
  const uint32_t size = version == 1 ? in.le<uint16_t>() : in.le<uint32_t>();
  if (size > kMaxNpyHeader) throw FileError("the .npy header is past the limit of 1 MiB");
  const Value header = Literal(in.text(size), /*latin1=*/version < 3).parse();
  const Dtype type = parse_dtype(header.at("descr"));
  if (type.has_objects) return pickle::interpret(open_pickle(in.take(in.remaining())));
  const auto shape = npy_shape(header.at("shape"));
  const int64_t count = count_elements(shape);
  if (type.size != 0 && count > static_cast<int64_t>(in.remaining()) / type.size) {
    throw FileError("truncated: ", count, " elements of ", type.size, " bytes do not fit the file");
  }
  const Bytes data = in.take(count * type.size);
  if (in.rest().starts_with(kNpyMagic)) refuse_several("arrays");
  return npy_array(type, shape, dense_strides(shape, header.at("fortran_order").as<bool>()), data);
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
  check_tensor_names(tensors, "a .npz file");
  std::set<std::string> members;
  for (const auto& entry : tensors) members.insert(entry.first + ".npy");
  ZipWriter zip(out);
  for (const auto& entry : tensors) {
    if (members.contains(entry.first)) {
      throw FileError("NumPy would take '", entry.first,
                      "' for the tensor of that name without .npy; write a .pt file instead");
    }
    if (!is_member_name(entry.first)) {
      throw FileError("a .npz file cannot hold the name '", entry.first,
                      "', which is no plain path inside an archive; write a .pt file instead");
    }
    naming("tensor '" + entry.first + "'", [&] {
      zip.add(entry.first + ".npy",
              [&](const Consumer& consume) { stream_npy(entry.second.as<Array>(), consume); });
    });
  }
  zip.finish();
}

}  // namespace snn

#include "snn/core/options.h"

#include <ATen/EmptyTensor.h>

#include <torch/types.h>

#include <atomic>
#include <charconv>
#include <cmath>
#include <utility>

#include "distributions.h"

namespace snn {
namespace {

/// Whether it stands for a YAML node with a tag that the reader does not know.
bool is_tagged(const Description& given) { return given.is_object() && given.contains("!tag"); }

std::string shown(const Description& given) {
  const auto dump = [](const Description& value) {
    return value.dump(-1, ' ', false, Description::error_handler_t::replace);
  };
  if (is_tagged(given)) {
    return "an object with the YAML tag " + dump(given["!tag"]) + "; write it as a plain value";
  }
  if (given.is_number_float() && !std::isfinite(given.get<double>())) {  // JSON would say null
    return std::isnan(given.get<double>()) ? "NaN" : concat(given.get<double>());
  }
  const std::string text = dump(given);
  return text.size() > 60 ? text.substr(0, 57) + "..." : text;
}

[[noreturn]] void reject(const char* expected, const Description& given, const char* cure = "") {
  throw OptionError({}, concat("expected ", expected, ", got ", shown(given), cure));
}

/// The number that text such as "0x10", "0o17", "0b11" or "1_000" spells, and otherwise `given`.
/// A config leaves these as text, since they may also be names.
Description as_number(const Description& given) {
  if (!given.is_string()) return given;
  std::string digits = given;
  const bool negative = digits.starts_with('-');
  if (negative || digits.starts_with('+')) digits.erase(0, 1);
  if (digits.empty() || digits[0] < '0' || digits[0] > '9') return given;
  std::erase(digits, '_');
  const int base = digits.starts_with("0x")   ? 16
                   : digits.starts_with("0o") ? 8
                   : digits.starts_with("0b") ? 2
                                              : 10;
  const char* first = digits.data() + (base == 10 ? 0 : 2);
  const char* last = digits.data() + digits.size();
  const auto took_all = [&](std::from_chars_result parsed) {
    return parsed.ec == std::errc() && parsed.ptr == last && *first != '-';
  };
  if (int64_t whole = 0; took_all(std::from_chars(first, last, whole, base))) {
    return negative ? -whole : whole;
  }
  if (double real = 0; base == 10 && took_all(std::from_chars(first, last, real))) {
    return negative ? -real : real;
  }
  return given;
}

void check_allowed(const Allowed& allowed, const Description& value) {
  if (value.is_array()) {
    for (const auto& item : value) check_allowed(allowed, item);
  } else if (value.is_string() && !allowed.choices.empty()) {
    const auto& text = value.get_ref<const std::string&>();
    if (std::ranges::count(allowed.choices, text) == 0) {
      throw OptionError({}, concat("unknown value '", text, "'", suggest(text, allowed.choices)));
    }
  } else if (value.is_number()) {
    const double x = value;
    if (x <= allowed.high && (allowed.above_low ? x > allowed.low : x >= allowed.low)) return;
    const char* bound = allowed.above_low ? "above " : "at least ";
    const std::string range = std::isinf(allowed.high)
                                  ? concat(bound, allowed.low)
                                  : concat("between ", allowed.low, " and ", allowed.high);
    throw OptionError({}, concat("must be ", range, ", got ", x));
  }
}

void read_nested(const Description& from, c10::IntArrayRef sizes, std::vector<double>& numbers) {
  if (sizes.empty()) return decode(from, numbers.emplace_back());
  if (!from.is_array() || std::ssize(from) != sizes[0]) reject("rows of equal length", from);
  for (const auto& row : from) read_nested(row, sizes.slice(1), numbers);
}

Description write_nested(const double*& next, c10::IntArrayRef sizes) {
  if (sizes.empty()) return *next++;
  auto list = Description::array();
  for (int64_t i = 0; i < sizes[0]; ++i) list.push_back(write_nested(next, sizes.slice(1)));
  return list;
}

}  // namespace

// A module has dozens of these, so single numbers bypass the dispatcher.
Values::Values(double value) : values_(at::detail::empty_cpu({}, at::kDouble)) {
  *values_.mutable_data_ptr<double>() = value;
}
Values::Values(const std::vector<double>& values) : values_(at::tensor(values, at::kDouble)) {}
Values::Values(const Tensor& values)
    : values_(values.dim() == 0 && values.is_cpu() && values.scalar_type() == at::kDouble &&
                      !values.is_neg()
                  ? Values(*values.const_data_ptr<double>()).values_
                  : values.detach().to(at::kCPU, at::kDouble, false, true).contiguous()) {}

AnyOption::AnyOption(OptionSet* owner, const char* name, const char* help, Allowed allowed,
                     bool missing)
    : name_(name),
      help_(help),
      allowed_(std::move(allowed)),
      missing_(missing),
      offset_(reinterpret_cast<char*>(this) - reinterpret_cast<char*>(owner)) {
  owner->offsets_.push_back(offset_);
}

// NOLINTNEXTLINE(bugprone-unhandled-self-assignment): it owns no resource
AnyOption& AnyOption::operator=(const AnyOption& other) {
  const bool missing = other.missing_;
  name_ = other.name_;
  help_ = other.help_;
  allowed_ = other.allowed_;
  give();
  missing_ = missing;
  return *this;
}

OptionSet& AnyOption::give() {
  static std::atomic<uint64_t> revisions = 0;
  auto& owner = *reinterpret_cast<OptionSet*>(reinterpret_cast<char*>(this) - offset_);
  owner.revision_ = ++revisions;
  missing_ = false;
  return owner;
}

void detail::expect_finite(double value) {
  if (std::isfinite(value)) return;
  throw OptionError({}, concat("must be a finite number, got ", value,
                               "; for no limit, leave it unset or give a large one such as 1e30"));
}

void detail::expect_finite(const Values& values) {
  if (values.distribution()) return;
  const double* numbers = values.tensor().const_data_ptr<double>();
  for (int64_t i = 0, count = values.tensor().numel(); i < count; ++i) expect_finite(numbers[i]);
}

void AnyOption::validate() const {
  if (missing_) throw OptionError({}, concat("is required (", help_, ")"));
  if (std::isfinite(allowed_.low) || !allowed_.choices.empty()) check_allowed(allowed_, describe());
}

std::vector<const AnyOption*> OptionSet::list() const {
  std::vector<const AnyOption*> options;
  options.reserve(offsets_.size());
  for (const ptrdiff_t offset : offsets_) {
    options.push_back(
        reinterpret_cast<const AnyOption*>(reinterpret_cast<const char*>(this) + offset));
  }
  return options;
}

void OptionSet::parse(const Description& description) {
  if (!description.is_object() || is_tagged(description)) reject("a map of options", description);
  const auto options = list();
  std::vector<std::string> names;
  names.reserve(options.size());
  for (const auto* option : options) names.emplace_back(option->name());
  for (const auto& item : description.items()) {
    // From the end: a struct's own option hides one of the same name in its base.
    const auto found = std::find(names.rbegin(), names.rend(), item.key());
    if (found != names.rend()) {
      auto* option = const_cast<AnyOption*>(options[names.rend() - found - 1]);
      within(item.key(), [&] { option->parse(item.value()); });
    } else if (item.key() != "type") {
      throw OptionError({item.key()}, "unknown option" + suggest(item.key(), names));
    }
  }
}

void OptionSet::validate() const {
  for (const auto* option : list()) within(option->name(), [&] { option->validate(); });
}

Description OptionSet::describe() const {
  auto description = Description::object();
  for (const auto* option : list()) {
    auto value = option->describe();
    if (!option->missing() && !value.is_null()) description[option->name()] = std::move(value);
  }
  return description;
}

void decode(const Description& from, bool& value) {
  const bool on = from == "on" || from == "On" || from == "ON";
  const bool off = from == "off" || from == "Off" || from == "OFF";
  if (!from.is_boolean() && !on && !off) reject("true or false", from);
  value = on || from == true;
}

void decode(const Description& from, int64_t& value) {
  const Description number = as_number(from);
  const double x = number.is_number() ? number.get<double>() : 0.5;
  if (x != std::floor(x)) reject("a whole number", from);
  const bool fits = number.is_number_float()      ? std::abs(x) < 0x1p63
                    : number.is_number_unsigned() ? std::in_range<int64_t>(number.get<uint64_t>())
                                                  : true;
  if (!fits) reject("a whole number below 2^63", from);
  value = number;
}

void decode(const Description& from, double& value) {
  const Description number = as_number(from);
  if (!number.is_number() || std::isnan(number.get<double>())) reject("a number", from);
  value = number;
}

void decode(const Description& from, std::string& value) {
  // Layers are named "0", "1", ..., which a config spells without quotes.
  if (from.is_number_float() || from.is_boolean()) {
    reject("text", from,
           "; put it in quotes to keep it as typed: key: \"007\" or --set 'key=\"007\"'");
  }
  if (!from.is_string() && !from.is_number_integer()) reject("text", from);
  value = from.is_string() ? from.get<std::string>() : from.dump();
}

void decode(const Description& from, Shape& value) {
  std::vector<int64_t> sizes;
  decode(from, sizes);
  value = Shape(c10::IntArrayRef(sizes));
}

void decode(const Description& from, Values& value) {
  if (from.is_object() && from.contains("type")) {
    value = Values::drawn(decode_distribution(from));
    return;
  }
  Shape sizes;
  for (const auto* level = &from; level->is_array(); level = &level->front()) {
    sizes.push_back(std::ssize(*level));
    if (level->empty()) break;
  }
  std::vector<double> numbers;
  read_nested(from, sizes, numbers);
  value = at::tensor(numbers, at::kDouble).view(sizes);
}

void decode(const Description& from, Description& value) { value = from; }
void decode(const Description& from, OptionSet& value) { value.parse(from); }

Description encode(bool value) { return value; }
Description encode(int64_t value) { return value; }
Description encode(double value) { return value; }
Description encode(const std::string& value) { return value; }
Description encode(const Description& value) { return value; }
Description encode(const OptionSet& value) { return value.describe(); }
Description encode(const Shape& value) { return std::vector<int64_t>(value.begin(), value.end()); }

Description encode(const Values& value) {
  if (value.distribution()) return encode_distribution(*value.distribution());
  const double* next = value.tensor().const_data_ptr<double>();
  return write_nested(next, value.tensor().sizes());
}

}  // namespace snn

#pragma once

#include <ATen/core/Tensor.h>

#include <limits>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <vector>

#include "snn/core/error.h"
#include "snn/core/shape.h"

namespace snn {

using Tensor = at::Tensor;

/// A JSON tree of `type` and options, from which a module, rule or pipeline is built.
using Description = nlohmann::ordered_json;

/// One number for all, or a tensor of them: one per neuron, channel or synapse. For weights,
/// `delay_ms` and the options of populations and stimuli, it may be a distribution to draw from.
class Values {
 public:
  static constexpr double kUnbounded = std::numeric_limits<double>::infinity();

  /// In a description: `{type: normal, mean: 1.5, std: 0.75, low: 0.05}`. Nothing is drawn outside
  /// the bounds, as if it were drawn again until it is within them.
  struct Distribution {
    /// "uniform", "normal", "lognormal" (`mean` and `std` are the logarithm's) or "exponential".
    std::string type;
    double mean = 0, std = 1, low = -kUnbounded, high = kUnbounded;
  };

  Values(double value = 0);
  Values(const Tensor& values);
  Values(const std::vector<double>& values);
  Values(std::initializer_list<double> values) : Values(std::vector<double>(values)) {}
  static Values drawn(const Distribution& distribution);

  /// On the CPU, in float64; without axes for a single number. It throws for a distribution.
  const Tensor& tensor() const { return distribution_ ? refuse_distribution() : values_; }
  bool is_scalar() const { return !distribution_ && values_.dim() == 0; }
  const Distribution* distribution() const { return distribution_.get(); }

 private:
  [[noreturn]] const Tensor& refuse_distribution() const;

  Tensor values_;
  std::shared_ptr<const Distribution> distribution_;
};

/// What an option accepts: a range for its numbers, or a list for its strings.
struct Allowed {
  double low = -std::numeric_limits<double>::infinity();
  double high = std::numeric_limits<double>::infinity();
  bool above_low = false;
  std::vector<std::string> choices = {};
};
inline Allowed at_least(double low) { return {.low = low}; }
inline Allowed above(double low) { return {.low = low, .above_low = true}; }
inline Allowed between(double low, double high) { return {.low = low, .high = high}; }
inline Allowed one_of(std::vector<std::string> choices) { return {.choices = std::move(choices)}; }

/// Stands in place of the default of an option that has none.
inline constexpr struct Required {
} required;

class OptionSet;

/// An option of any type. Declare options with `Options::Option`.
class AnyOption {
 public:
  virtual ~AnyOption() = default;

  const char* name() const { return name_; }
  const char* help() const { return help_; }
  const Allowed& allowed() const { return allowed_; }
  /// Whether it has no default and has not been given.
  bool missing() const { return missing_; }

  virtual Description describe() const = 0;
  virtual void parse(const Description& value) = 0;
  virtual void validate() const;
  /// Its value, if it has one of that type.
  virtual const Values* values() const = 0;
  /// Sets it to these numbers, unchecked. Returns false if its type cannot hold them.
  virtual bool assign(const Values& /*values*/) { return false; }

 protected:
  AnyOption(OptionSet* owner, const char* name, const char* help, Allowed allowed, bool missing);
  AnyOption(const AnyOption&) = default;
  AnyOption& operator=(const AnyOption& other);

  /// Marks the option as given, and returns the set that it belongs to.
  OptionSet& give();

 private:
  const char* name_;
  const char* help_;
  Allowed allowed_;
  bool missing_;
  ptrdiff_t offset_;  // from the owner, so that it stays right in a copy
};

/// The options of any type. Failures are `OptionError`s that carry the key.
class OptionSet {
 public:
  /// Sets the options that `description` names. Any other key but `type` is an error.
  void parse(const Description& description);
  void validate() const;
  /// Every option that has a value, defaults included.
  Description describe() const;
  std::vector<const AnyOption*> list() const;

 private:
  friend AnyOption;
  friend class Module;
  std::vector<ptrdiff_t> offsets_;
  uint64_t revision_ = 0;  // new whenever an option is set
};

namespace detail {
/// Throws an `OptionError` for NaN and infinity.
void expect_finite(double value);
void expect_finite(const Values& values);
template <class T>
void expect_finite(const T& value) {
  if constexpr (requires { value.has_value(); }) {
    if (value) detail::expect_finite(*value);
  } else if constexpr (std::is_same_v<T, std::vector<double>>) {
    for (const double item : value) detail::expect_finite(item);
  }
}
}  // namespace detail

/// Conversions between descriptions and option values. Overload both for a type of your own.
void decode(const Description& from, bool& value);
void decode(const Description& from, int64_t& value);
void decode(const Description& from, double& value);
void decode(const Description& from, std::string& value);
void decode(const Description& from, Shape& value);
void decode(const Description& from, Values& value);
void decode(const Description& from, Description& value);
void decode(const Description& from, OptionSet& value);
Description encode(bool value);
Description encode(int64_t value);
Description encode(double value);
Description encode(const std::string& value);
Description encode(const Shape& value);
Description encode(const Values& value);
Description encode(const Description& value);
Description encode(const OptionSet& value);

/// A single value reads as a list of one.
template <class T>
void decode(const Description& from, std::vector<T>& values) {
  values.assign(from.is_array() ? from.size() : 1, T());
  if (!from.is_array()) return decode(from, values[0]);
  for (size_t i = 0; i < from.size(); ++i) {
    within(std::to_string(i), [&] { decode(from[i], values[i]); });
  }
}
template <class T>
void decode(const Description& from, std::optional<T>& value) {
  value.reset();
  if (!from.is_null()) decode(from, value.emplace());
}
template <class T>
Description encode(const std::vector<T>& values) {
  auto list = Description::array();
  for (const auto& value : values) list.push_back(encode(value));
  return list;
}
template <class T>
Description encode(const std::optional<T>& value) {
  return value ? encode(*value) : Description();
}

/// The base of an options struct. One line declares an option's setter, getter, key, default,
/// help and range:
///
///     struct DropoutOptions : Options<DropoutOptions> {
///       Option<double> p{this, "p", 0.5, "probability of dropping", between(0, 1)};
///     };
///     DropoutOptions().p(0.2).p();  // 0.2
template <class Self>
class Options : public OptionSet {
 public:
  template <class T>
  class Option final : public AnyOption {
   public:
    Option(OptionSet* owner, const char* name, T initial, const char* help, Allowed allowed = {})
        : AnyOption(owner, name, help, std::move(allowed), false), value_(std::move(initial)) {}
    Option(OptionSet* owner, const char* name, Required, const char* help, Allowed allowed = {})
        : AnyOption(owner, name, help, std::move(allowed), true), value_() {}

    const T& operator()() const { return value_; }
    Self& operator()(T value) {
      value_ = std::move(value);
      return static_cast<Self&>(give());
    }

    Description describe() const override { return encode(value_); }
    void parse(const Description& value) override {
      decode(value, value_);
      give();
    }
    void validate() const override {
      detail::expect_finite(value_);
      AnyOption::validate();
      if constexpr (requires { value_.validate(); }) value_.validate();
      if constexpr (requires { value_->validate(); }) {
        if (value_) value_->validate();
      }
    }
    const Values* values() const override {
      if constexpr (std::is_same_v<T, Values>) return &value_;
      if constexpr (std::is_same_v<T, std::optional<Values>>) return value_ ? &*value_ : nullptr;
      return nullptr;
    }
    bool assign([[maybe_unused]] const Values& values) override {
      if constexpr (std::is_same_v<T, Values> || std::is_same_v<T, std::optional<Values>>) {
        (*this)(values);
        return true;
      } else if constexpr (std::is_same_v<T, double> || std::is_same_v<T, std::optional<double>>) {
        if (values.is_scalar()) (*this)(*values.tensor().template const_data_ptr<double>());
        return values.is_scalar();
      }
      return false;
    }

   private:
    T value_;
  };

  /// An option that may stay unset.
  template <class T>
  using Optional = Option<std::optional<T>>;

  /// The validated options that a description gives.
  static Self from(const Description& description) {
    Self options;
    options.parse(description);
    options.validate();
    return options;
  }
};

/// The default of an `Optional`.
inline constexpr std::nullopt_t unset = std::nullopt;

}  // namespace snn

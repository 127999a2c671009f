#pragma once

#include "export/c_text.h"

namespace snn::c {

/// The order of values in memory. Value `c * places + place` of a sample, as torch counts them, is
/// at `place * channels + c`: an image has its channels last, and with one place nothing has moved.
struct Layout {
  int64_t places, channels;

  static Layout flat(const Shape& shape) { return {1, shape.numel()}; }
  static Layout channels_last(const Shape& shape) { return {shape.numel() / shape[0], shape[0]}; }
  /// As in the library's own signals.
  static Layout usual(const Shape& shape) {
    return shape.is_image() ? channels_last(shape) : flat(shape);
  }
  bool operator==(const Layout&) const = default;
  int64_t size() const { return places * channels; }
  /// `[places, channels]`, from values that broadcast to `shape`.
  Tensor arranged(const Tensor& values, const Shape& shape) const {
    return values.expand(shape).reshape({channels, places}).t();
  }
};

/// What is known of a signal's values.
enum class Kind : uint8_t { spikes, counts, reals };

/// A module's output in one step.
struct Flow {
  Shape shape;
  Layout layout;
  Kind kind = Kind::reals;
  /// Its floats; or else a function `maker(s, place, out)` that computes those of one place when
  /// they are read, so that the largest signals are never stored.
  std::string array = {}, maker = {};
};

/// The positions of a flow's non-zero values, in rising order. Those of place p are `index[k]` for
/// k from `starts[p]` up to `starts[p + 1]`.
struct EventList {
  std::string index, starts;
  const char* type;
};

/// A C program as it is written: tables, state, and the stages of a step. Everything is reached
/// through `model_state *s`.
class Program {
 public:
  Program();

  /// A new identifier that recalls `path`.
  std::string name_for(std::string_view path);

  /// Adds a constant array, and returns its name.
  std::string table(const std::string& name, const char* type, const Tensor& values);
  /// One number for each value of a flow, as an expression in a stage of `for_each_value`: a
  /// constant, or an entry of a table by channel or by value.
  std::string constant(const std::string& name, const Tensor& values, const Flow& flow);
  /// Adds an array that lasts from step to step, which a reset clears unless it `outlasts` that.
  std::string state(const std::string& name, const char* type, int64_t count,
                    bool outlasts = false);
  /// An array that lasts from the first stage of a step that names it to the last.
  std::string scratch(const std::string& name, const char* type, int64_t count);

  /// Adds a function. It is left out unless other code calls it.
  void function(const std::string& name, const std::string& code);
  /// Adds a function of `s` that each step calls, in the order of adding.
  void stage(const std::string& name, const std::string& comment, const std::string& body);

  /// A statement that makes `variable` the values of a flow at `place`.
  static std::string read(const Flow& flow, const std::string& variable, const std::string& place);
  /// A stage that runs `body` for each value of a flow like `like`, and returns what it has written
  /// to `out[n]`. The value of input k is `ink[c]`. All must have one layout.
  Flow for_each_value(const std::string& name, const std::string& comment, const Flow& like,
                      const std::vector<Flow>& inputs, const std::string& body);
  Flow stored(const Flow& flow);
  Flow laid_out(const Flow& flow, Layout layout);
  /// For a stored flow.
  EventList events_of(const Flow& flow);

  /// Statements of `model_init`, and of `model_reset` before and after it clears the state.
  std::string at_start, before_reset, after_reset;

  /// The finished parts, for a step that `first` begins and `last` ends.
  struct Parts {
    std::string fields, definitions, calls, clearing;
    int64_t table_bytes = 0, state_bytes = 0;
  };
  Parts finish(const std::string& first, const std::string& last) const;

 private:
  struct Block {
    std::string name, type;
    int64_t count;
  };
  struct Definition {
    std::string name, code;
    std::set<std::string> uses = {};
    int64_t bytes = 0;
  };

  /// The names that some code needs, directly or through functions.
  std::set<std::string> reached_from(std::set<std::string> names) const;
  void place_scratch(const std::vector<std::set<std::string>>& uses, Parts& parts) const;

  int64_t names_ = 0;
  std::vector<Definition> definitions_;
  std::vector<std::string> stages_;
  std::vector<Block> state_, scratch_;
  std::string clearing_;
  std::map<std::string, EventList> events_;  // by array
};

}  // namespace snn::c

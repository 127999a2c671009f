#include "export/connections.h"

#include <torch/types.h>

#include "internals.h"
#include "snn/modules/linear.h"
#include "snn/modules/sparse.h"

namespace snn::c {
namespace {

// A convolution's option along the height and the width. One dimension is a height of 1.
std::pair<int64_t, int64_t> along_axes(const Description& options, const char* key,
                                       int64_t neutral) {
  Shape sizes;
  decode(options.at(key), sizes);
  return {options["type"] == "Conv1d" ? neutral : sizes.front(), sizes.back()};
}

}  // namespace

QuantizedWeights in_8_bits(const ConnectionLayerImpl& link) {
  for (int64_t largest = 1; largest < 127; largest = 2 * largest + 1) {
    QuantizedWeights fewer(link, link.weight, largest);
    if (fewer.rounded.allclose(link.weight, 1e-5, 0)) return fewer;
  }
  return {link, link.weight, 127};
}

ConnectionWriter::ConnectionWriter(Program& program, std::string name,
                                   const ConnectionLayerImpl& link, Kind sources, bool int8,
                                   LearnedArrays learned)
    : program_(program),
      name_(std::move(name)),
      link_(link),
      learned_(std::move(learned)),
      weights_(link.weight),
      biases_(link.bias) {
  const std::string type = registered_name(typeid(link)).value_or("");
  if (!Internals::is_built_in(module_types(), {{"type", type}}))
    refuse(link, "its synapses are code of its own; use a Linear, Sparse or convolution");
  if (!link.describe().value("short_term", Description()).is_null())
    refuse(link, "it has short-term plasticity; leave that out");
  const Shape& shape = link.target_shape();
  output_ = {shape, link.weight.dim() > 2 ? Layout::channels_last(shape) : Layout::flat(shape)};
  if (int8 && learned_.empty()) {
    const QuantizedWeights quantized = in_8_bits(link);
    weights_ = quantized.levels;
    scales_ = quantized.scales;
    weight_type_ = "int8_t";
    if (sources != Kind::reals) sum_type_ = "int32_t";
  }
  define_ring();
  if (!link.subtracts_traces()) return;
  if (link.trace()->options.nearest())
    refuse(link, "it subtracts a trace of the nearest spikes; use one of all spikes");
  arrivals_.reset(new ConnectionWriter(*this, Counting()));
}

ConnectionWriter::ConnectionWriter(const ConnectionWriter& parent, Counting)
    : program_(parent.program_),
      name_(parent.name_ + "_arrivals"),
      link_(parent.link_),
      weights_(link_.existing()),
      output_(parent.output_),
      weight_type_("int8_t") {
  define_ring();
}

void ConnectionWriter::define_ring() {
  if (link_.max_delay() == 0) return;
  ring_ =
      program_.state(name_ + "_ring", sum_type_, (link_.max_delay() + 1) * output_.layout.size());
  slot_ = program_.state(name_ + "_slot", "int32_t", 1) + "[0]";
}

// With a delay for each synapse, `sums` is the ring itself, and `later` is where synapse k adds.
Words ConnectionWriter::words_for(const Flow& input) {
  const EventList events = program_.events_of(input);
  const std::string later =
      concat("(", slot_, " + ", name_, "_delays[k]", received_ ? " - 1" : "", ") % ",
             link_.max_delay() + 1, " * ", output_.layout.size(), " + ");
  return {
      {"name", name_},
      {"sum_t", sum_type_},
      {"weight_t", weight_type_},
      {"index_t", events.type},
      {"index", events.index},
      {"starts", events.starts},
      {"values", input.array},
      {"later", link_.delay.defined() ? later : ""},
      {"value",
       input.kind == Kind::spikes ? "" : concat("(", sum_type_, ")", input.array, "[index[e]] * ")},
      {"head", concat("/* Adds a step's input to the sums of one place. */\nstatic void ", name_,
                      "_sum(const model_state *s, int32_t place, ", sum_type_, " *sums) {")}};
}

void ConnectionWriter::write_rows(const Flow& input,
                                  const std::function<Tensor(const Tensor&)>& rows_of,
                                  int64_t groups) {
  const int64_t width = output_.layout.channels / groups, channels = input.layout.channels;
  Words words = words_for(input);
  words["width"] = width;
  words["weights"] = learned_.contains("weight")
                         ? learned_["weight"]
                         : program_.table(name_ + "_weights", weight_type_, rows_of(weights_));
  words["group"] =
      groups > 1 ? concat("row % ", channels, " / ", channels / groups, " * ", width, " + ") : "";
  if (link_.delay.defined())
    program_.table(name_ + "_delays", unsigned_type(link_.max_delay()), rows_of(link_.delay));

  std::string pointers, terms;
  for (int64_t k = 0; k < 4; ++k) {
    pointers += concat("const ", weight_type_, " *w", k, " = ", words["weights"], " + (index[e + ",
                       k, "] + shift) * ", width, ";\n");
    if (input.kind != Kind::spikes)
      pointers += concat("const ", sum_type_, " v", k, " = (", sum_type_, ")", input.array,
                         "[index[e + ", k, "]];\n");
    terms += concat(k == 0   ? "("
                    : k == 2 ? ") + ("
                             : " + ",
                    input.kind == Kind::spikes ? "" : concat("v", k, " * "), "w", k, "[j]");
  }
  words["fours"] = groups > 1 || link_.delay.defined()
                       ? ""
                       : fill(R"(
    for (; e + 4 <= end; e += 4) {
      @pointers@
      for (int32_t j = 0; j < @width@; ++j) sums[j] += @terms@);
    })",
                              {{"pointers", pointers}, {"terms", terms}, {"width", width}});
  program_.function(name_ + "_add", fill(R"(
    /* Adds a row of weights for each event from e up to end: the one at its index plus shift. */
    static void @name@_add(const model_state *s, int32_t e, int32_t end, int32_t shift, @sum_t@ *restrict sums) {
      const @index_t@ *index = @index@;
      @fours@
      for (; e < end; ++e) {
        const int32_t row = index[e] + shift;
        const @sum_t@ v = @value@1;
        for (int32_t j = 0; j < @width@; ++j) {
          const int32_t k = row * @width@ + j;
          sums[@later@@group@j] += v * @weights@[k];
        }
      }
    })",
                                         words));
}

void ConnectionWriter::write_dense(const Flow& input) {
  const Layout layout = input.layout;
  write_rows(
      input,
      [&](const Tensor& matrix) {
        return matrix.t().reshape({layout.channels, layout.places, -1}).transpose(0, 1);
      },
      1);
  Words words = words_for(input);
  words["places"] = layout.places;
  program_.function(name_ + "_sum", fill(R"(
    @head@
      (void)place;
      @name@_add(s, 0, @starts@[@places@], 0, sums);
    })",
                                         words));
}

// Lateral inhibition by one weight needs no matrix.
bool ConnectionWriter::write_all_but_self(const Flow& given) {
  const int64_t size = output_.layout.size();
  if (!link_.as<LateralImpl>() || link_.delay.defined() || !learned_.empty() || size < 2)
    return false;
  const auto weight = weights_[0][1].item<double>();
  if (!weights_.eq(weight).eq(at::eye(size, at::kBool).logical_not_()).all().item<bool>())
    return false;
  const Flow input = program_.stored(program_.laid_out(given, output_.layout));
  Words words = words_for(input);
  words["size"] = size;
  words["weight"] = number(weight);
  program_.function(name_ + "_sum", fill(R"(
    @head@
      const @index_t@ *index = @index@;
      float all = 0;
      (void)place;
      for (int32_t e = 0; e < (int32_t)@starts@[1]; ++e) all += @values@[index[e]];
      for (int32_t j = 0; j < @size@; ++j) sums[j] += (@sum_t@)(@weight@ * (all - @values@[j]));
    })",
                                         words));
  return true;
}

// The events of neighbouring inputs are neighbours in their list, and their rows in the weights. So
// without dilation, one call takes a whole line of the kernel.
void ConnectionWriter::write_convolution(const Flow& input) {
  const Description options = link_.describe();
  const int64_t groups = options.at("groups"), channels = input.shape[0];
  write_rows(
      input,
      [&](const Tensor& kernels) {
        // [group, filter, channel, tap] becomes [tap, group, channel, filter].
        return kernels.flatten(2).unflatten(0, {groups, -1}).permute({3, 0, 2, 1});
      },
      groups);
  Words words = words_for(input);
  const auto set = [&](const std::string& word, const char* key, int64_t neutral) {
    std::tie(words[word + "_y"], words[word + "_x"]) = along_axes(options, key, neutral);
  };
  set("kernel", "kernel_size", 1);
  set("stride", "stride", 1);
  set("padding", "padding", 0);
  set("dilation", "dilation", 1);
  const bool in_lines = words["dilation_x"] == "1";
  words.insert({{"height", input.shape.is_image() ? input.shape[1] : 1},
                {"width", input.shape.back()},
                {"channels", channels},
                {"width_out", output_.shape.back()},
                {"run", in_lines ? words["kernel_x"] : "1"}});
  program_.function(name_ + "_sum", fill(R"(
    @head@
      const @index_t@ *starts = @starts@;
      for (int32_t ky = 0; ky < @kernel_y@; ++ky) {
        const int32_t y = place / @width_out@ * @stride_y@ - @padding_y@ + ky * @dilation_y@;
        if (y < 0 || y >= @height@) continue;
        for (int32_t kx = 0; kx < @kernel_x@; kx += @run@) {
          const int32_t x = place % @width_out@ * @stride_x@ - @padding_x@ + kx * @dilation_x@;
          const int32_t first = x < 0 ? 0 : x, last = x + @run@ > @width@ ? @width@ : x + @run@;
          const int32_t shift = (ky * @kernel_x@ + kx - y * @width@ - x) * @channels@;
          if (first < last) @name@_add(s, starts[y * @width@ + first], starts[y * @width@ + last], shift, sums);
        }
      }
    })",
                                         words));
}

void ConnectionWriter::write_sparse(const Flow& input) {
  const auto& sparse = dynamic_cast<const SparseConnection&>(link_);
  program_.table(name_ + "_offsets", unsigned_type(weights_.numel()), sparse.offsets);
  program_.table(name_ + "_targets", unsigned_type(output_.layout.size()), sparse.targets);
  program_.table(name_ + "_weights", weight_type_, weights_);
  if (link_.delay.defined())
    program_.table(name_ + "_delays", unsigned_type(link_.max_delay()), link_.delay);
  program_.function(name_ + "_sum", fill(R"(
    @head@
      const @index_t@ *index = @index@;
      (void)place;
      for (int32_t e = 0; e < (int32_t)@starts@[1]; ++e) {
        for (uint32_t k = @name@_offsets[index[e]]; k < @name@_offsets[index[e] + 1]; ++k) {
          sums[@later@@name@_targets[k]] += @value@@name@_weights[k];
        }
      }
    })",
                                         words_for(input)));
}

void ConnectionWriter::send(const Flow& input) {
  const auto in = [&](Layout layout) { return program_.stored(program_.laid_out(input, layout)); };
  if (link_.weight.dim() > 2) {
    write_convolution(in(Layout::channels_last(input.shape)));
  } else if (link_.weight.dim() == 1) {
    write_sparse(in(Layout::flat(input.shape)));
  } else if (!write_all_but_self(input)) {
    write_dense(in(input.layout));
  }
  if (arrivals_) arrivals_->send(input);
  if (ring_.empty()) return;
  const int64_t delay = link_.max_delay(), size = output_.layout.size();
  program_.stage(
      name_ + "_send", link_.label() + " sends what will arrive later",
      fill(R"(
    @sum_t@ *sums = @ring@@later@;
    for (int32_t place = 0; place < @places@; ++place) @name@_sum(s, place, sums + place * @channels@);)",
           {{"sum_t", sum_type_},
            {"ring", ring_},
            {"later", link_.delay.defined() ? ""
                                            : concat(" + (", slot_, " + ", delay - received_,
                                                     ") % ", delay + 1, " * ", size)},
            {"places", output_.layout.places},
            {"channels", output_.layout.channels},
            {"name", name_}}));
}

std::string ConnectionWriter::current(const std::string& sum) {
  std::string value = sum;
  if (scales_.defined())
    value = concat(program_.table(name_ + "_scales", "float", scales_), "[c] * ", sum);
  if (!biases_.defined()) return value;
  return concat(value, " + ",
                learned_.contains("bias") ? learned_["bias"]
                                          : program_.table(name_ + "_biases", "float", biases_),
                "[c]");
}

Flow ConnectionWriter::receive() {
  received_ = true;
  const Layout layout = output_.layout;
  Flow result = output_;
  if (!ring_.empty()) {
    const std::string sum = concat(ring_, "[", slot_, " * ", layout.size(), " + n]");
    result = program_.for_each_value(name_, link_.label(), output_, {},
                                     concat("out[n] = ", current(sum), ";\n", sum, " = 0;"));
    program_.stage(name_ + "_advance", "Its ring moves on",
                   concat(slot_, " = (", slot_, " + 1) % ", link_.max_delay() + 1, ";\n"));
  } else if (link_.weight.dim() > 2) {
    result.maker = name_;
    program_.function(name_, fill(R"(
      /* @label@, at one place. */
      static void @name@(const model_state *s, int32_t place, float *restrict out) {
        @sum_t@ sums[@channels@] = {0};
        @name@_sum(s, place, sums);
        for (int32_t c = 0; c < @channels@; ++c) out[c] = @current@;
      })",
                                  {{"label", comment_from(link_.label())},
                                   {"name", name_},
                                   {"sum_t", sum_type_},
                                   {"channels", layout.channels},
                                   {"current", current("sums[c]")}}));
  } else {
    result.array = program_.scratch(name_ + "_out", "float", layout.size());
    program_.stage(
        name_, link_.label(),
        fill(R"(
      @sum_t@ *sums = @sums@;
      memset(sums, 0, @size@ * sizeof *sums);
      @name@_sum(s, 0, sums);
      for (int32_t c = 0; c < @size@; ++c) @out@[c] = @current@;)",
             {{"sum_t", sum_type_},
              {"sums", std::string_view(sum_type_) == "float"
                           ? result.array
                           : program_.scratch(name_ + "_sums", sum_type_, layout.size())},
              {"size", layout.size()},
              {"name", name_},
              {"out", result.array},
              {"current", current("sums[c]")}}));
  }
  if (!arrivals_) return result;

  // A trace is linear, so the sum of a target's traces is the trace of the sum of its arrivals.
  const auto [decay, gain] = trace_factors(link_.trace()->options, link_.dt());
  const std::string trace = program_.state(name_ + "_trace", "float", layout.size()) + "[n]";
  return program_.for_each_value(
      name_ + "_less_traces", link_.label() + " subtracts its traces", output_,
      {result, arrivals_->receive()},
      concat(trace, " = ", number(decay), " * ", trace, " + ", number(gain),
             " * in1[c];\nout[n] = in0[c] - ", trace, ";"));
}

}  // namespace snn::c

// The modules that are neither neurons nor connections.
#include <torch/types.h>

#include "cpu/pooling.h"
#include "export/modules.h"
#include "internals.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/encoders.h"
#include "snn/modules/functional.h"
#include "snn/modules/layer_norm.h"
#include "snn/modules/pooling.h"
#include "snn/modules/residual.h"
#include "snn/modules/spaic.h"

namespace snn::c {
namespace {

// A module and where its C goes.
struct Writing {
  Program& program;
  const std::string& name;
  const Module& module;

  /// out = `value`, in which the input is `in0[c]`.
  Flow mapped(Flow input, const std::string& value, Kind kind = Kind::reals) const {
    input.kind = kind;
    return program.for_each_value(name, module.label(), input, {input}, "out[n] = " + value + ";");
  }
  Flow with_output(const Flow& like, const std::string& body, Words words) const {
    Flow result{like.shape, like.layout, like.kind,
                program.scratch(name + "_out", "float", like.layout.size())};
    words["out"] = result.array;
    program.stage(name, module.label(), fill(body, words));
    return result;
  }
};

// The first flow, and then `operation` with each of the others, which stand for `x` in it.
Flow combined(Program& program, const std::string& name, const std::string& comment,
              const Inputs& inputs, const char* operation, Kind best) {
  std::vector<Flow> flows;
  Flow like{inputs[0]->shape, inputs[0]->layout, best};
  std::string value = "in0[c]";
  for (const auto& input : inputs) {
    if (!flows.empty()) value += fill(operation, {{"x", concat("in", flows.size(), "[c]")}});
    std::erase(value, '\n');
    flows.push_back(program.laid_out(*input, like.layout));
    like.kind = std::max(like.kind, input->kind);
  }
  return program.for_each_value(name, comment, like, flows, "out[n] = " + value + ";");
}

Flow write_join(const Writing& at, const JoinImpl& join, const Inputs& inputs) {
  const std::string& by = join.options.by();
  if (inputs.size() == 1) return *inputs[0];
  if (by == "sum") return write_sum(at.program, at.name, inputs);
  if (by != "concat") {
    return combined(at.program, at.name, join.label(), inputs,
                    by == "iand" ? " * (1 - @x@)" : " * @x@", Kind::spikes);
  }
  Flow like{inputs[0]->shape, {1, 0}, Kind::spikes};
  like.shape[0] = 0;
  std::string copies;
  for (const auto& input : inputs) {
    const Flow flat = at.program.stored(at.program.laid_out(*input, Layout::flat(input->shape)));
    copies += concat("memcpy(@out@ + ", like.layout.channels, ", ", flat.array, ", ",
                     flat.layout.size(), " * sizeof(float));\n");
    like.shape[0] += flat.shape[0];
    like.layout.channels += flat.layout.size();
    like.kind = std::max(like.kind, flat.kind);
  }
  return at.with_output(like, copies, {});
}

Flow write_pooling(const Writing& at, const cpu::Pooling& pooling, Flow input) {
  input = at.program.laid_out(input, Layout::channels_last(input.shape));
  bool overlap = false, divides = false;
  const auto windows = [&](const char* axis, const std::vector<cpu::Pooling::Window>& all) {
    std::vector<int64_t> numbers;
    for (const auto& [begin, end, divisor] : all) {
      overlap |= !numbers.empty() && begin < numbers.end()[-2];
      divides |= divisor != 1;
      numbers.insert(numbers.end(), {begin, end, divisor});
    }
    return at.program.table(concat(at.name, "_", axis), unsigned_type(std::ranges::max(numbers)),
                            at::tensor(numbers));
  };
  const std::string rows = windows("rows", pooling.rows),
                    columns = windows("columns", pooling.columns);
  if (overlap) input = at.program.stored(input);
  const Shape shape = {pooling.channels, std::ssize(pooling.rows), std::ssize(pooling.columns)};
  at.program.function(
      at.name,
      fill(R"(
    /* @label@, at one place. A window is its begin, its end and its share of the divisor. */
    static void @name@(const model_state *s, int32_t place, float *restrict out) {
      const int32_t row = place / @columns_out@ * 3, column = place % @columns_out@ * 3;
      for (int32_t c = 0; c < @channels@; ++c) out[c] = @start@;
      for (int32_t y = @rows@[row]; y < (int32_t)@rows@[row + 1]; ++y) {
        for (int32_t x = @columns@[column]; x < (int32_t)@columns@[column + 1]; ++x) {
          @read@
          for (int32_t c = 0; c < @channels@; ++c) out[c] = @pooled@;
        }
      }
      @division@
    })",
           {{"label", comment_from(at.module.label())},
            {"name", at.name},
            {"columns_out", shape[2]},
            {"channels", pooling.channels},
            {"start", pooling.maximum ? "-INFINITY" : "0"},
            {"rows", rows},
            {"columns", columns},
            {"read", Program::read(input, "in", concat("y * ", pooling.width, " + x"))},
            {"pooled", pooling.maximum ? "in[c] > out[c] ? in[c] : out[c]" : "out[c] + in[c]"},
            {"division", divides ? concat("for (int32_t c = 0; c < ", pooling.channels,
                                          "; ++c) out[c] /= (float)(", rows, "[row + 2] * ",
                                          columns, "[column + 2]);")
                                 : ""}}));
  const Kind least = pooling.maximum ? Kind::spikes : divides ? Kind::reals : Kind::counts;
  return {shape, Layout::channels_last(shape), std::max(least, input.kind), "", at.name};
}

Flow write_layer_norm(const Writing& at, const LayerNormImpl& norm, const Flow& given) {
  const Flow input = at.program.stored(at.program.laid_out(given, Layout::flat(given.shape)));
  const std::string affine =
      norm.options.affine()
          ? concat(" * ", at.program.table(at.name + "_weight", "float", norm.weight), "[n] + ",
                   at.program.table(at.name + "_bias", "float", norm.bias), "[n]")
          : "";
  return at.with_output({input.shape, input.layout}, R"(
    for (int32_t first = 0; first < @all@; first += @size@) {
      const float *x = @in@ + first;
      float mean = 0, variance = 0;
      for (int32_t n = 0; n < @size@; ++n) mean += x[n];
      mean /= @size@;
      for (int32_t n = 0; n < @size@; ++n) variance += (x[n] - mean) * (x[n] - mean);
      const float factor = 1 / sqrtf(variance / @size@ + @eps@);
      for (int32_t n = 0; n < @size@; ++n) @out@[first + n] = (x[n] - mean) * factor@affine@;
    })",
                        {{"all", input.layout.size()},
                         {"size", norm.options.shape().numel()},
                         {"in", input.array},
                         {"eps", number(norm.options.eps())},
                         {"affine", affine}});
}

// The library's own random numbers, so that the spikes are the same. See `Random::trials`.
Flow write_poisson(const Writing& at, const PoissonEncoderImpl& encoder, const Flow& input) {
  const auto& options = encoder.options;
  const double gain = options.rate() ? *options.rate() * encoder.dt() / 1000 : options.gain();
  at.program.function(at.name + "_fires",
                      fill(R"(
    /* One word of Philox4x32-10, for a neuron and a step of the present sample. */
    static uint32_t @name@_random(const model_state *s, uint64_t key, uint32_t neuron, uint64_t step, int word) {
      const uint64_t sample = s->sample + UINT64_C(@first@);
      uint32_t x[4] = {neuron, (uint32_t)step, (uint32_t)sample, (uint32_t)((sample >> 32) << 16 | (step >> 32 & 0xFFFF))};
      uint32_t low = (uint32_t)key, high = (uint32_t)(key >> 32);
      for (int round = 0; round < 10; ++round, low += 0x9E3779B9u, high += 0xBB67AE85u) {
        const uint64_t a = (uint64_t)0xD2511F53u * x[0], b = (uint64_t)0xCD9E8D57u * x[2];
        x[0] = (uint32_t)(b >> 32) ^ x[1] ^ low;
        x[1] = (uint32_t)b;
        x[2] = (uint32_t)(a >> 32) ^ x[3] ^ high;
        x[3] = (uint32_t)a;
      }
      return x[word];
    }

    /* One random byte decides, unless it ties with the first byte of the probability p. */
    static float @name@_fires(const model_state *s, int32_t neuron, float p) {
      const uint64_t key = UINT64_C(@key@);
      if (!(p > 0) || p >= 1) return p >= 1 ? 1.0f : 0.0f;
      const int k = (int)(s->step % 16);
      const uint32_t byte = @name@_random(s, key, (uint32_t)neuron, s->step / 16, k / 4) >> k % 4 * 8 & 0xFF;
      const uint32_t level = (uint32_t)(p * 256);
      if (byte != level) return byte < level ? 1.0f : 0.0f;
      const float more = (float)@name@_random(s, key + 1, (uint32_t)neuron, s->step, 0);
      return more < (p * 256 - (float)level) * 0x1p32f ? 1.0f : 0.0f;
    })",
                           {{"name", at.name},
                            {"key", encoder.random().key},
                            {"first", static_cast<uint64_t>(encoder.clock().sample)}}));
  return at.mapped(at.program.laid_out(input, Layout::usual(input.shape)),
                   concat(at.name, "_fires(s, n, ", number(gain), " * in0[c])"), Kind::spikes);
}

Flow write_first_volley(const Writing& at, const Flow& given) {
  const Flow input = at.program.stored(given);
  const int64_t size = input.layout.size();
  const std::string volley = at.program.state(at.name + "_volley", "float", size);
  at.program.stage(at.name, at.module.label(),
                   fill(R"(
    for (int32_t n = 0; n < @size@; ++n) {
      if (@volley@[n] != 0) return;
    }
    memcpy(@volley@, @in@, sizeof @volley@);)",
                        {{"size", size}, {"volley", volley}, {"in", input.array}}));
  return {input.shape, input.layout, input.kind, volley};
}

std::optional<Flow> write_encoder(const Writing& at, const Flow& input) {
  const Module& module = at.module;
  const auto fires_if = [&](const std::string& condition) {
    return at.mapped(input, condition + " ? 1.0f : 0.0f", Kind::spikes);
  };
  if (const auto* encoder = module.as<PoissonEncoderImpl>())
    return write_poisson(at, *encoder, input);
  if (const auto* encoder = module.as<DirectEncoderImpl>()) {
    const double gain = encoder->options.gain(), offset = encoder->options.offset();
    if (gain == 1 && offset == 0) return input;
    return at.mapped(input, concat("in0[c] * ", number(gain), " + ", number(offset)));
  }
  if (const auto* encoder = module.as<LatencyEncoderImpl>()) {
    return fires_if(concat("in0[c] > ", number(encoder->options.threshold()),
                           " && rintf((1 - fminf(fmaxf(in0[c], 0), 1)) * ",
                           number(encoder->options.duration() - 1), ") == (float)s->step"));
  }
  if (const auto* encoder = module.as<SpikeTimeEncoderImpl>()) {
    const auto latest = encoder->options.latest();
    const std::string time =
        latest ? number(*latest) + " * (1 - in0[c])" : "in0[c] / " + number(module.dt());
    return fires_if("floorf(" + time + ") == (float)s->step");
  }
  return std::nullopt;
}

}  // namespace

void refuse(const Module& module, const std::string& reason) {
  throw Error(module.label(), " cannot be exported to C: ", reason);
}

std::pair<Tensor, Tensor> affine_map_of(const BatchNormImpl& norm, const Shape& shape) {
  if (norm.adapting())
    refuse(norm, "it adapts to its input; end that with adapt_norms(net, false)");
  Shape by_channel(std::vector<int64_t>(shape.size(), 1));
  by_channel[0] = shape[0];
  const Tensor factor = norm.weight / (norm.running_var + norm.options.eps()).sqrt();
  return {factor.view(by_channel), (norm.bias - norm.running_mean * factor).view(by_channel)};
}

std::pair<double, double> trace_factors(const TraceOptions& options, double dt) {
  const Tensor trace = at::tensor({1.0, 0.0}, at::kDouble);
  const Tensor next = functional::trace_step(trace, 1 - trace, options, dt);
  return {next[0].item<double>(), next[1].item<double>()};
}

Flow write_sum(Program& program, const std::string& name, const Inputs& inputs) {
  return combined(program, name, "Adds up several inputs", inputs, " + @x@", Kind::counts);
}

Flow write_layer(Program& program, const std::string& name, const Module& module,
                 const Inputs& inputs) {
  const Writing at{program, name, module};
  const std::string type = registered_name(typeid(module)).value_or("");
  const bool built_in = Internals::is_built_in(module_types(), {{"type", type}});
  if (built_in && !inputs.empty() && inputs[0]) {
    Flow input = *inputs[0];
    if (type == "Flatten") input.shape = input.shape.numel();
    if (type == "Unflatten") input.shape = *module.output_shape();
    if (type.ends_with("latten") || type.ends_with("Monitor") || type == "Identity" ||
        type == "Dropout" || type == "LastVoltageDecoder") {
      return input;
    }
    if (type == "ReLU") return at.mapped(input, "in0[c] > 0 ? in0[c] : 0", input.kind);
    if (type == "Sigmoid") return at.mapped(input, "1 / (1 + expf(-in0[c]))");
    if (type == "Tanh") return at.mapped(input, "tanhf(in0[c])");
    if (type == "FirstVolleyDecoder") return write_first_volley(at, input);
    if (const auto* join = module.as<JoinImpl>()) return write_join(at, *join, inputs);
    if (const auto* pool = module.as<detail::Pool>())
      return write_pooling(at, windows_of(*pool), input);
    if (const auto* norm = module.as<LayerNormImpl>()) return write_layer_norm(at, *norm, input);
    if (const auto* norm = module.as<BatchNormImpl>()) {
      const auto [factor, offset] = affine_map_of(*norm, input.shape);
      return at.mapped(input, concat("in0[c] * ", program.constant(name + "_factor", factor, input),
                                     " + ", program.constant(name + "_offset", offset, input)));
    }
    if (const auto spikes = write_encoder(at, input)) return *spikes;
  }
  refuse(module, "there is no C for its type; docs/deploy.md lists the modules that have it");
}

}  // namespace snn::c

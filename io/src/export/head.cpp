#include "export/head.h"

#include <torch/types.h>

#include "files/files.h"
#include "graph.h"
#include "local/rule_math.h"
#include "snn/learning/bptt.h"
#include "snn/learning/prototypes.h"
#include "snn/learning/quantize.h"
#include "snn/learning/reward.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/linear.h"
#include "tensors/assignment.h"

namespace snn::c {
namespace {

template <class... Reason>
[[noreturn]] void refuse_learning(const Reason&... reason) {
  throw Error("this model cannot go on learning in C: ", reason...);
}

void expect_plain_linear(const Module& module) {
  const auto* link = module.as<LinearImpl>();
  if (link && link->max_delay() == 0 && !link->mask.defined() && !link->subtracts_traces()) return;
  refuse_learning(module.label(), " learns; make it a Linear without mask or delay");
}

std::string connection_path(const Rule& rule, Module& network) {
  return rule.describe_within(network).at("connection");
}

// Gradient descent on a cross-entropy, through Linear and ReLU layers at the end of the network.
class BackpropagationHead : public Head {
 public:
  explicit BackpropagationHead(const Model& model)
      : sgd_(std::dynamic_pointer_cast<SGD>(model.optimizer)) {
    const auto graph = Graph::resolved(*model.network);
    std::set<const Module*> in_head;
    bool rectified = false;
    for (size_t n = graph->exit("");; n = graph->nodes[n].sources[0][0]) {
      const auto& [path, module, sources, lag, watched] = graph->nodes[n];
      const auto* link = module->as<LinearImpl>();
      if (link && !link->frozen()) {
        expect_plain_linear(*link);
        in_head.insert(link);
        layers_.insert(layers_.begin(), {path, link, std::exchange(rectified, false)});
      } else if (module->as<ReLUImpl>() && !layers_.empty()) {
        rectified = true;
      } else {
        break;
      }
      if (sources[0].size() != 1 || n == graph->entry("")) break;
    }
    for (const auto& [path, module] : spiking_modules(*model.network)) {
      if (module->frozen() || module->parameters(false).empty() || in_head.contains(module))
        continue;
      refuse_learning(module->label(), " learns, but only Linear and ReLU layers at the end can; ",
                      "freeze the rest, as snn finetune does with finetune_head");
    }
    if (layers_.empty()) refuse_learning("all of it is frozen; give it a head with snn finetune");
    if (!sgd_ || sgd_->options.momentum() > 0)
      refuse_learning("its optimizer is not SGD without momentum; fine-tune it with that");
    for (Dense& layer : layers_) {
      layer.weights = learn_tensor(layer.path, "weight", layer.link->weight.t());
      if (layer.link->bias.defined())
        layer.biases = learn_tensor(layer.path, "bias", layer.link->bias);
    }
    classes_ = layers_.back().link->weight.size(0);
  }

  std::string summary() const override { return "gradient descent, when the sample ends"; }

  void write(Program& program, const Flows& flows, const ExportOptions& options) const override {
    if (!options.loss() || options.loss()->value("type", "") != "CrossEntropy")
      refuse_learning(
          "its loss must be CrossEntropy; give that as the option loss, or in the config");
    const auto loss = CrossEntropyOptions::from(*options.loss());
    const bool last = loss.over_time() == "last";
    if (loss.class_weights() || !(last || (loss.over_time() == "mean" && layers_.size() == 1))) {
      refuse_learning(
          "its loss must have no class_weights, and read the last step, or the mean of a ",
          "single Linear; begin the head with a MeanDecoder, and set over_time to last");
    }
    std::string forward, backward;
    for (size_t k = 0; k < layers_.size(); ++k) {
      const Dense& layer = layers_[k];
      const auto rate = [&](const Tensor& parameter) {
        return number(sgd_->lr_of(parameter) /
                      static_cast<double>(options.batch_size().value_or(1)));
      };
      Words words = {{"in", layer.link->weight.size(1)},
                     {"out", layer.link->weight.size(0)},
                     {"x", k == 0 ? "x" : concat("y", k - 1)},
                     {"y", concat("y", k)},
                     {"weights", layer.weights},
                     {"bias", layer.biases.empty() ? "0" : layer.biases + "[j]"},
                     {"rate", rate(layer.link->weight)},
                     {"decay", number(sgd_->options.weight_decay())}};
      words["rectify"] =
          layer.rectified
              ? fill("for (int32_t j = 0; j < @out@; ++j) @y@[j] = fmaxf(@y@[j], 0);", words)
              : "";
      words["bias_step"] =
          layer.biases.empty()
              ? ""
              : fill("for (int32_t j = 0; j < @out@; ++j) @bias@ -= " + rate(layer.link->bias) +
                         " * (@y@[j] + @decay@ * @bias@);",
                     words);
      words["pass_back"] = k == 0
                               ? "(void)error;"
                               : fill(layers_[k - 1].rectified ? "@x@[i] = @x@[i] > 0 ? error : 0;"
                                                               : "@x@[i] = error;",
                                      words);
      forward += fill(R"(
        float @y@[@out@];
        for (int32_t j = 0; j < @out@; ++j) @y@[j] = @bias@;
        for (int32_t i = 0; i < @in@; ++i) {
          for (int32_t j = 0; j < @out@; ++j) @y@[j] += @x@[i] * @weights@[i * @out@ + j];
        }
        @rectify@)",
                      words);
      backward.insert(0, fill(R"(
        for (int32_t i = 0; i < @in@; ++i) {
          float *w = @weights@ + i * @out@, error = 0;
          for (int32_t j = 0; j < @out@; ++j) {
            error += w[j] * @y@[j];
            w[j] -= @rate@ * (@x@[i] * @y@[j] + @decay@ * w[j]);
          }
          @pass_back@
        }
        @bias_step@)",
                              words));
    }
    const double spread = loss.label_smoothing() / static_cast<double>(classes_);
    learn_from_sample(program, flows(layers_[0].path).first, last,
                      fill(R"(
      @forward@
      /* From here on, each layer's output gives way to the loss's slope: first softmax - target. */
      float highest = @y@[0], total = 0;
      for (int32_t j = 0; j < MODEL_CLASSES; ++j) highest = fmaxf(highest, @y@[j]);
      for (int32_t j = 0; j < MODEL_CLASSES; ++j) total += @y@[j] = expf(@scale@ * (@y@[j] - highest));
      for (int32_t j = 0; j < MODEL_CLASSES; ++j) @y@[j] = @scale@ * (@y@[j] / total - (j == label ? @on@ : @off@));
      @backward@)",
                           {{"forward", forward},
                            {"backward", backward},
                            {"y", concat("y", layers_.size() - 1)},
                            {"scale", number(loss.scale())},
                            {"on", number(1 - loss.label_smoothing() + spread)},
                            {"off", number(spread)}}));
  }

 private:
  struct Dense {
    std::string path;
    const LinearImpl* link;
    bool rectified;
    std::string weights = {}, biases = {};
  };

  std::shared_ptr<SGD> sgd_;
  std::vector<Dense> layers_;
};

// The equations are those of prototypes.cpp.
class PrototypesHead : public Head {
 public:
  PrototypesHead(Prototypes& rule, Module& network) : path_(connection_path(rule, network)) {
    const auto& link = *find_module(network, path_).as<LinearImpl>();
    expect_plain_linear(link);
    const int64_t size = link.weight.size(1);
    classes_ = link.weight.size(0);
    words_ = {{"size", size},
              {"ridge", number(rule.options.ridge())},
              {"correction", number(rule.options.correction())},
              {"weights", learn_tensor(path_, "weight", link.weight.t())},
              {"biases", learn_tensor(path_, "bias", link.bias)},
              {"counts", add_state_of(rule, "counts", {classes_, 1}, at::kFloat)},
              {"means", add_state_of(rule, "means", {classes_, size}, at::kFloat)},
              {"directions", add_state_of(rule, "directions", {classes_, size}, at::kFloat)},
              {"precision", add_state_of(rule, "precision", {size, size}, at::kFloat)}};
  }

  std::string summary() const override { return "class prototypes, when the sample ends"; }

  void write(Program& program, const Flows& flows,
             const ExportOptions& /*options*/) const override {
    learn_from_sample(program, flows(path_).first, false,
                      fill(R"(
      /* x becomes its distance from the class's mean, and p that times the precision matrix. */
      const float n = ++@counts@[label], share = (n - 1) / n;
      float p[@size@] = {0}, along = 0, trace = 0, samples = 0, taught = 0;
      for (int32_t i = 0; i < @size@; ++i) {
        x[i] -= @means@[label * @size@ + i];
        for (int32_t j = 0; j < @size@; ++j) p[j] += x[i] * @precision@[i * @size@ + j];
      }
      for (int32_t i = 0; i < @size@; ++i) {
        @means@[label * @size@ + i] += x[i] / n;
        @directions@[label * @size@ + i] += p[i] / n;
        along += x[i] * p[i];
      }
      /* The inverse of the grown scatter, by Sherman and Morrison. */
      const float fall = share / (1 + share * along);
      for (int32_t i = 0; i < @size@; ++i) {
        for (int32_t j = 0; j < @size@; ++j) @precision@[i * @size@ + j] -= fall * (p[i] * p[j]);
        trace += @precision@[i * @size@ + i];
      }
      for (int32_t k = 0; k < MODEL_CLASSES; ++k) {
        samples += @counts@[k];
        taught += @counts@[k] > 0 ? 1.0f : 0.0f;
      }
      /* The linear discriminant. x and `usual` become the mean of the classes that have examples. */
      float usual = 0;
      memset(x, 0, @size@ * sizeof *x);
      for (int32_t k = 0; k < MODEL_CLASSES; ++k) {
        const float *mean = @means@ + k * @size@;
        float *direction = @directions@ + k * @size@, overlap = 0, length = 0;
        if (@counts@[k] == 0) continue;
        for (int32_t i = 0; i < @size@; ++i) overlap += mean[i] * p[i];
        for (int32_t i = 0; i < @size@; ++i) {
          direction[i] -= fall * overlap * p[i];
          @weights@[i * MODEL_CLASSES + k] = samples * direction[i];
          length += samples * direction[i] * mean[i];
          x[i] += samples * direction[i] / taught;
        }
        @biases@[k] = (@correction@ * (@size@ - @ridge@ * trace) / @counts@[k] - length) / 2;
        usual += @biases@[k] / taught;
      }
      for (int32_t k = 0; k < MODEL_CLASSES; ++k) {
        if (@counts@[k] > 0) continue;
        for (int32_t i = 0; i < @size@; ++i) @weights@[i * MODEL_CLASSES + k] = x[i];
        @biases@[k] = usual - 1;
      })",
                           words_));
  }

 private:
  std::string path_;
  Words words_;
};

// The equations are those of reward.h and local_rule.h.
class RewardHead : public Head {
 public:
  RewardHead(RSTDP& rule, Module& network) : rule_(&rule), path_(connection_path(rule, network)) {
    const auto& [link, post, pre] = rule.synapses();
    expect_plain_linear(*link);
    if (rule.options.normalize() || rule.options.plastic())
      refuse_learning("its R-STDP has the option normalize or plastic; leave that out");
    for (const auto& [path, module] : spiking_modules(network)) {
      if (module == post.get()) post_path_ = path;
    }
    neurons_per_class_ = rule.options.neurons_per_class();
    classes_ = link->weight.size(0) / neurons_per_class_;
    if (classes_ * neurons_per_class_ != link->weight.size(0))
      refuse_learning("its neurons are not classes of ", neurons_per_class_,
                      "; set neurons_per_class");
    words_ = {{"in", link->weight.size(1)},
              {"out", link->weight.size(0)},
              {"group", neurons_per_class_},
              {"weights", learn_tensor(path_, "weight", link->weight.t())},
              {"steps", add_state_of(rule, "steps", {}, at::kInt) + "[0]"}};
    if (rule.options.homeostasis().increment() > 0)
      words_["offsets"] = learn_tensor(post_path_, "threshold_offset", post->threshold_offset);
    if (rule.options.baseline_tau() || rule.options.anneal_ms())
      words_["lessons"] = add_state_of(rule, "lessons", {}, at::kInt) + "[0]";
    if (rule.options.baseline_tau())
      words_["baseline"] = add_state_of(rule, "baseline", link->weight.size(1), at::kFloat);
  }

  std::string summary() const override { return "R-STDP, in each step for which it is set"; }

  void write(Program& program, const Flows& flows,
             const ExportOptions& /*options*/) const override {
    const RSTDPOptions& options = rule_->options;
    const HomeostasisOptions& homeostasis = options.homeostasis();
    const auto& [link, post, pre] = rule_->synapses();
    const double dt = post->dt();
    Words words = words_;
    const auto traced = [&](const char* side, const Trace& trace, const Flow& spikes) {
      const auto [decay, gain] = trace_factors(trace.options, dt);
      words[side] = spikes.array;
      const std::string x = program.state(concat(side, "_trace"), "float", spikes.layout.size());
      const std::string s = spikes.array + "[n]", faded = concat(number(decay), " * ", x, "[n]");
      return concat("for (int32_t n = 0; n < ", spikes.layout.size(), "; ++n) ", x, "[n] = ",
                    trace.options.nearest()
                        ? concat(s, " != 0 ? ", number(gain), " * ", s, " : ", faded)
                        : concat(faded, " + ", number(gain), " * ", s),
                    ";\n");
    };
    words["traces"] = traced("pre", *rule_->pre_trace(), flows(path_).first);
    words["traces"] += traced("post", *rule_->post_trace(), flows(post_path_).second);
    words.insert({{"a_plus", number(options.a_plus())},
                  {"a_minus", number(options.a_minus())},
                  {"rise", number(homeostasis.increment())},
                  {"fall", number(homeostasis.increment() * homeostasis.target_rate() * dt / 1000)},
                  {"period", kThresholdDecaySteps},
                  {"kept", number(std::exp(-kThresholdDecaySteps * dt /
                                           homeostasis.tau().value_or(INFINITY)))},
                  {"slowing", number(dt / options.anneal_ms().value_or(INFINITY))},
                  {"leak", number(-std::expm1(-dt / options.baseline_tau().value_or(1)))}});
    const auto where = [&](bool wanted, const char* pattern) {
      return wanted ? fill(pattern, words) : "";
    };
    words["pace"] = options.anneal_ms()
                        ? fill("const float pace = 1 / (1 + @slowing@ * (float)@lessons@);", words)
                        : "const float pace = 1;";
    words["count"] = where(words.contains("lessons"), "if (@lessons@ < INT32_MAX) ++@lessons@;");
    words["centre"] = where(words.contains("baseline"), R"(
      @baseline@[i] += fmaxf(@leak@, 1 / (float)@lessons@) * (x - @baseline@[i]);
      x -= @baseline@[i];)");
    words["adapt"] = where(words.contains("offsets"), R"(
      for (int32_t j = 0; j < @out@; ++j) {
        if (@steps@ % @period@ == 0) @offsets@[j] *= @kept@;
        @offsets@[j] += @rise@ * @post@[j] - @fall@;
      })");
    const bool bounded = options.w_min() || options.w_max();
    program.function("changed",
                     concat("static float changed(float weight, float change) {\nreturn ",
                            bounded ? concat("change == 0 ? weight : fminf(fmaxf(weight + change, ",
                                             number(options.w_min().value_or(-INFINITY)), "), ",
                                             number(options.w_max().value_or(INFINITY)), ")")
                                    : "weight + change",
                            ";\n}\n"));
    program.stage("learn", "R-STDP: w += R (a_plus x s - a_minus a y)",
                  fill(R"(
      @traces@
      if (s->target < 0) return;
      float reward[@out@];
      for (int32_t k = 0; k < MODEL_CLASSES; ++k) {
        float fired = 0;
        for (int32_t j = k * @group@; j < (k + 1) * @group@; ++j) fired += @post@[j];
        for (int32_t j = k * @group@; j < (k + 1) * @group@; ++j) reward[j] = (k == s->target ? 1.0f : 0.0f) - fired / @group@;
      }
      @pace@
      @count@
      @steps@ = @steps@ % (1 << 30) + 1;
      for (int32_t i = 0; i < @in@; ++i) {
        float *w = @weights@ + i * @out@, x = s->pre_trace[i];
        const float fall = pace * @a_minus@ * @pre@[i];
        @centre@
        const float rise = pace * @a_plus@ * x;
        if (fall != 0) {
          for (int32_t j = 0; j < @out@; ++j) w[j] = changed(w[j], -fall * (s->post_trace[j] * reward[j]));
        }
        if (rise != 0) {
          for (int32_t j = 0; j < @out@; ++j) w[j] = changed(w[j], rise * (@post@[j] * reward[j]));
        }
      }
      @adapt@)",
                       words));
  }

 private:
  const RSTDP* rule_;
  std::string path_, post_path_;
  Words words_;
};

}  // namespace

std::unique_ptr<Head> Head::of(const Model& model) {
  std::vector<Rule*> rules;
  std::vector<std::string> types;
  for (const auto& owned : model.rules) {
    Rule& rule = *owned;
    if (dynamic_cast<Quantize*>(&rule)) continue;  // what learns on the device is float32
    rules.push_back(&rule);
    types.push_back(registered_name(typeid(rule)).value_or("one of its own"));
  }
  Rule* const rule = rules.size() == 1 ? rules[0] : nullptr;
  if (dynamic_cast<BPTT*>(rule)) return std::make_unique<BackpropagationHead>(model);
  if (auto* own = dynamic_cast<Prototypes*>(rule))
    return std::make_unique<PrototypesHead>(*own, *model.network);
  if (auto* own = dynamic_cast<RSTDP*>(rule))
    return std::make_unique<RewardHead>(*own, *model.network);
  refuse_learning("its rules are [", c10::Join(", ", types), "]; give it a head with just one of ",
                  "BPTT, RSTDP and Prototypes, as snn finetune does");
}

std::string Head::add_field(const std::string& name, const Tensor& values,
                            std::function<void(const Tensor&)> write_back) {
  fields_.push_back({name, values, std::move(write_back)});
  return "s->learned." + name;
}

std::string Head::learn_tensor(const std::string& path, const std::string& name,
                               const Tensor& values) {
  return arrays_[path][name] = add_field(concat(name, fields_.size()), values);
}

// What the rule has not yet made, for a class or at all, is 0.
std::string Head::add_state_of(Rule& rule, const std::string& name, const Shape& sizes,
                               torch::Dtype dtype) {
  const StateEntry& entry = *std::ranges::find(rule.declared_state(), name, &StateEntry::name);
  const Tensor own = entry.get().flatten(), values = at::zeros(sizes, dtype);
  values.view(-1).narrow(0, 0, own.numel()).copy_(own);
  return add_field(name, values, [set = entry.set](const Tensor& learned) {
    set(learned.is_floating_point() ? learned : learned.to(at::kLong));
  });
}

void Head::learn_from_sample(Program& program, const Flow& input, bool last,
                             const std::string& body) {
  const Words words = {{"size", input.layout.size()},
                       {"features", program.state("features", "float", input.layout.size())},
                       {"input", input.array},
                       {"kept", last ? "=" : "+="},
                       {"mean", last ? ""
                                     : concat("for (int32_t i = 0; i < ", input.layout.size(),
                                              "; ++i) x[i] /= (float)s->step;")},
                       {"body", body}};
  program.stage(
      "keep_features", "What the head will learn from",
      fill("for (int32_t i = 0; i < @size@; ++i) @features@[i] @kept@ @input@[i];", words));
  program.function("learn", fill(R"(
    /* Learns from the sample that has just ended, unless that would spread a NaN. */
    static void learn(model_state *s, int32_t label) {
      float *x = @features@;
      for (int32_t i = 0; i < @size@; ++i) {
        if (!isfinite(x[i])) return;
      }
      @mean@
      @body@
    })",
                                 words));
  program.before_reset += "if (s->target >= 0 && s->step > 0) learn(s, s->target);\n";
}

uint32_t fingerprint_of(const Module& network) {
  return checksum(state_hash(weight_entries(network)));
}

}  // namespace snn::c

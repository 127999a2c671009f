#include "snn/learning/prototypes.h"

#include <torch/types.h>
#include <torch/utils.h>

#include <numeric>

#include "local/rule_math.h"
#include "precision.h"
#include "snn/core/network.h"
#include "snn/modules/linear.h"
#include "transfers.h"

namespace snn {
namespace {

constexpr int64_t kMostFeatures = 8192;  // P then takes 512 MB

// y += a x
void add_scaled(double* y, double a, const double* x, int64_t size) {
  for (int64_t i = 0; i < size; ++i) y[i] += a * x[i];
}

// The scores of `link` must reach the output in their order.
void check_scores_are_read(torch::nn::Module& network, const ConnectionLayerImpl& link) {
  const auto changes_order = [](const Module& module) {
    return module.spiking() || !module.parameters().empty();
  };
  const Module* next = detail::neighbours(network, link, changes_order).target;
  if (!next) return;
  throw Error("Prototypes makes the outputs of ", link.label(), " the scores of the classes, but ",
              next->label(), " follows it; end the network with a Linear, as finetune.cut and ",
              "finetune.head can, or learn by another rule with Replay");
}

}  // namespace

Prototypes::Prototypes(torch::nn::Module& network, const Options& given)
    : options(given), link_(find_connection(network, given.connection())) {
  options.validate();
  if (!link_->as<LinearImpl>() || !link_->bias.defined() || link_->mask.defined() ||
      link_->max_delay() > 0) {
    throw OptionError({"connection"}, concat(link_->label(), " must be a Linear with a bias, and ",
                                             "without mask or delay; end the network with one"));
  }
  const int64_t features = link_->weight.size(1);
  if (features > kMostFeatures) {
    throw OptionError({"connection"},
                      concat(link_->label(), " has ", features, " inputs, whose covariance is too ",
                             "large; pool them to at most ", kMostFeatures));
  }
  check_scores_are_read(network, *link_);
  declare("sums", sums_, Lifetime::transient);
  declare("summed", summed_, Lifetime::transient);
  declare("last_step", last_step_, Lifetime::transient);
  declare_statistic("counts", counts_, 1);
  declare_statistic("means", means_, features);
  declare_statistic("precision", precision_, features);
  declare_statistic("directions", directions_, features);
  precision_ = at::eye(features, at::kDouble) / options.ridge();
  last_step_ = link_->clock().step;
  follow(*link_);
}

// It has a row for each class so far, except that P is square.
void Prototypes::declare_statistic(const std::string& name, Tensor& member, int64_t columns) {
  member = at::zeros({0, columns}, at::kDouble);
  declare({name, Lifetime::progress, [&member] { return member; },
           [&member, columns](const Tensor& value) {
             const OrdinaryTensors guard;
             member = at::empty({value.numel() / columns, columns}, at::kDouble);
             member.copy_(value.reshape(member.sizes()));
           },
           [columns, square = &member == &precision_](const Tensor& value) {
             const int64_t rows = square ? columns : value.numel() / columns;
             return rows == 0 && value.numel() == 0 ? "" : expect_shape({rows, columns}, value);
           }});
}

void Prototypes::stepped(Module& /*module*/, const SignalPtr& /*output*/) {
  const int64_t steps = link_->clock().step - std::exchange(last_step_, link_->clock().step);
  if (!link_->is_training()) return warn_of_untaught_classes();
  if (!learning()) return;
  Signal& arrivals = *link_->arrivals();  // one step may stand for them all
  const Tensor sum = widened(arrivals).sum(0) * (steps / arrivals.steps());
  sums_ = sums_.defined() ? sums_ + sum : sum;
  summed_ += steps;
}

void Prototypes::warn_of_untaught_classes() const {
  const auto* n = counts_.const_data_ptr<double>();
  const int64_t untaught = std::find(n, n + counts_.numel(), 0.0) - n;
  if (untaught == counts_.numel()) return;
  warn_once(concat("Prototypes has had no example of class ", untaught, ", so it is never chosen; ",
                   "teach every class, the old ones too"));
}

void Prototypes::was_reset(Module& module) {
  if (target_.defined() && summed_ > 0)
    warn_once("Prototypes got a target, but learns only when told to; call teach() after each run");
  Rule::was_reset(module);
}

void Prototypes::was_divided(Module& module) {
  module.refuse_division("Prototypes needs the scores of all classes");
}

void Prototypes::learn(Lesson& lesson) {
  lesson.output();
  if (target_.defined() && summed_ > 0) teach(std::exchange(target_, {}));
}

void Prototypes::teach(int64_t label) { teach(at::full({1}, label, at::kLong)); }

void Prototypes::teach(const Tensor& labels) {
  if (!learning()) return;
  if (summed_ == 0) {
    throw Error("Prototypes has seen no sample; run one in training mode, with ", link_->label(),
                " not frozen, and call teach() before reset_state()");
  }
  const Tensor classes = target_classes(labels.defined() ? labels.cpu() : labels, at::kCPU);
  const int64_t batch = sums_.size(0), outputs = link_->weight.size(0);
  if (!classes.defined() || (classes.numel() != 1 && classes.numel() != batch))
    throw ShapeError("teach() takes one class, or one for each of the ", batch, " samples");
  if (const auto highest = classes.max().item<int64_t>(); highest >= outputs) {
    throw ShapeError(link_->label(), " has ", outputs, " outputs, so it has no class ", highest,
                     "; call add_classes() first");
  }
  const Tensor x = (sums_.to(at::kCPU, at::kDouble) / summed_).contiguous();
  if (!std::isfinite(x.sum().item<double>()))
    throw RunError("the input of ", link_->label(), " is NaN or infinite; check the sample");

  const torch::NoGradGuard no_autograd;
  for (Tensor* rows : {&counts_, &means_, &directions_}) {
    const OrdinaryTensors guard;
    if (rows->size(0) != outputs)
      *rows = at::constant_pad_nd(*rows, {0, 0, 0, outputs - rows->size(0)});
  }
  for (int64_t b = 0; b < batch; ++b) {
    const int64_t label = classes.const_data_ptr<int64_t>()[b % classes.numel()];
    if (label >= 0) add_example(x.const_data_ptr<double>() + b * x.size(1), label);
  }
  sums_.reset();
  summed_ = 0;
  write_weights();
}

// With d = x - mu and c = (n - 1) / n, the scatter grows by c d d^T (Welford), and so P falls by
// p p^T c / (1 + c d . p), where p = P d (Sherman and Morrison).
void Prototypes::add_example(const double* x, int64_t label) {
  const int64_t size = means_.size(1);
  const auto row = [size](const Tensor& matrix, int64_t k) {
    return matrix.mutable_data_ptr<double>() + k * size;
  };
  const double n = ++counts_.mutable_data_ptr<double>()[label], c = (n - 1) / n;
  std::vector<double> d(x, x + size), p(size);
  add_scaled(d.data(), -1, row(means_, label), size);
  for (int64_t i = 0; i < size; ++i) add_scaled(p.data(), d[i], row(precision_, i), size);
  add_scaled(row(means_, label), 1 / n, d.data(), size);
  add_scaled(row(directions_, label), 1 / n, p.data(), size);

  const auto along_p = [&](const double* v) {
    return std::inner_product(p.begin(), p.end(), v, 0.0);
  };
  const double fall = c / (1 + c * along_p(d.data()));
  for (int64_t i = 0; i < size; ++i) add_scaled(row(precision_, i), -fall * p[i], p.data(), size);
  for (int64_t k = 0; k < means_.size(0); ++k)
    add_scaled(row(directions_, k), -fall * along_p(row(means_, k)), p.data(), size);
}

// A mean of n examples is off by chance, which adds tr(P S) / n to the squared distance of every
// sample from it. Since P (S + ridge I) = I, that trace is features - ridge tr(P).
void Prototypes::write_weights() const {
  const Tensor n = counts_.view(-1), untaught = n.eq(0);
  const double chance =
      static_cast<double>(means_.size(1)) - options.ridge() * precision_.trace().item<double>();
  Tensor weight = directions_ * n.sum();
  Tensor bias = (options.correction() * chance / n - (weight * means_).sum(1)) / 2;
  const int64_t taught = n.numel() - untaught.sum().item<int64_t>();
  if (taught == 0) return;
  if (taught < n.numel()) {  // just below the mean of the others' scores, which is never the best
    weight = at::where(untaught.unsqueeze(1), weight.sum(0) / taught, weight);
    bias = at::where(untaught, bias.masked_fill(untaught, 0).sum() / taught - 1, bias);
  }
  link_->weight.copy_(upload(weight, link_->weight.device()));
  link_->bias.copy_(upload(bias, link_->bias.device()));
}

Description Prototypes::describe_within(torch::nn::Module& network) const {
  return naming_connection(describe(), network, *link_);
}

SNN_REGISTER(rule_types(), Prototypes, "Prototypes",
             "a linear head from class means and a streaming covariance");

}  // namespace snn

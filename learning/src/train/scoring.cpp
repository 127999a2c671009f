#include "scoring.h"

#include <torch/types.h>

#include <cmath>

namespace snn {

Readout::Readout(const TrainerOptions& options, Stateful& owner) : options_(&options) {
  if (options.readout() != "direct" && !options.classes()) {
    throw OptionError({"classes"}, "is required by the readout '" + options.readout() + "'");
  }
  owner.declare("responses", responses_, Lifetime::progress);
}

std::vector<int64_t> Readout::classes_of(int64_t outputs) const {
  const int64_t classes = *options_->classes();
  std::vector<int64_t> owner(outputs, -1);
  if (options_->readout() == "groups") {
    if (outputs % classes != 0) {
      throw ShapeError("the network's ", outputs, " outputs do not divide into ", classes,
                       " equal groups; make their number a multiple of that");
    }
    for (int64_t n = 0; n < outputs; ++n) owner[n] = n / (outputs / classes);
  } else if (responses_.defined()) {
    if (const auto problem = expect_shape({classes, outputs + 1}, responses_); !problem.empty()) {
      throw ShapeError("the readout was assigned for another network: ", problem);
    }
    std::vector<float> strongest(outputs, 0);
    const float* sums = responses_.const_data_ptr<float>();
    for (int64_t c = 0; c < classes; ++c, sums += outputs + 1) {
      const float weight = sums[outputs] > 0 ? 1 / sums[outputs] : 0;
      for (int64_t n = 0; n < outputs; ++n) {
        if (sums[n] * weight <= strongest[n]) continue;
        strongest[n] = sums[n] * weight;
        owner[n] = c;
      }
    }
  }
  return owner;
}

Tensor Readout::scores(const Tensor& evidence) const {
  if (options_->readout() == "direct") return evidence;
  const int64_t batch = evidence.size(0), outputs = evidence.size(1);
  const int64_t classes = *options_->classes();
  const auto owner = classes_of(outputs);
  std::vector<float> members(classes, 0);
  for (const int64_t c : owner) {
    if (c >= 0) ++members[c];
  }
  Tensor scores = at::zeros({batch, classes}, at::kFloat);
  const float* from = evidence.const_data_ptr<float>();
  float* to = scores.data_ptr<float>();
  for (int64_t b = 0; b < batch; ++b, from += outputs, to += classes) {
    for (int64_t n = 0; n < outputs; ++n) {
      if (owner[n] >= 0) to[owner[n]] += from[n] / members[owner[n]];
    }
  }
  return scores;
}

void Readout::observe(const Tensor& evidence, const Tensor& labels) {
  if (options_->readout() != "assigned") return;
  const int64_t outputs = evidence.size(1), classes = *options_->classes();
  if (!responses_.defined()) responses_ = at::zeros({classes, outputs + 1}, at::kFloat);
  // A class's sums fade as its own samples arrive, which is one time in `classes`.
  const auto keep = static_cast<float>(std::exp(-classes / options_->assign_memory()));
  const float* from = evidence.const_data_ptr<float>();
  for (int64_t b = 0; b < evidence.size(0); ++b, from += outputs) {
    float* sums =
        responses_.data_ptr<float>() + labels.const_data_ptr<int64_t>()[b] * (outputs + 1);
    for (int64_t n = 0; n < outputs; ++n) sums[n] = keep * sums[n] + from[n];
    sums[outputs] = keep * sums[outputs] + 1;
  }
}

void Tally::declare_in(Stateful& owner) {
  owner.declare("epoch.samples", samples_);
  owner.declare("epoch.correct", correct_);
  owner.declare("epoch.top5", top5_);
  owner.declare("epoch.with_loss", with_loss_);
  owner.declare("epoch.loss", loss_);
  owner.declare("epoch.seconds", seconds);
  owner.declare("epoch.confusion", confusion_, Lifetime::progress);
}

void Tally::add(const Tensor& scores, const Tensor& labels, std::optional<double> loss) {
  const int64_t batch = scores.size(0), classes = scores.size(1);
  if (!confusion_.defined() || confusion_.numel() != classes * classes) {
    confusion_ = at::zeros({classes, classes}, at::kLong);
  }
  const float* row = scores.const_data_ptr<float>();
  for (int64_t b = 0; b < batch; ++b, row += classes) {
    const int64_t label = labels.const_data_ptr<int64_t>()[b];
    if (label < 0 || label >= classes) {
      throw ShapeError("the data has the label ", label, ", but the network tells only ", classes,
                       " classes apart; give its last layer an output for each");
    }
    // Of equal scores the first wins, so that a silent network is right only by chance.
    const int64_t predicted = std::max_element(row, row + classes) - row;
    int64_t ahead = 0;
    for (int64_t c = 0; c < classes; ++c) {
      ahead += (c < label ? !(row[c] < row[label]) : row[c] > row[label]) ? 1 : 0;
    }
    correct_ += predicted == label ? 1 : 0;
    top5_ += ahead < 5 ? 1 : 0;
    ++confusion_.data_ptr<int64_t>()[label * classes + predicted];
  }
  samples_ += batch;
  if (loss) {
    with_loss_ += batch;
    loss_ += *loss * batch;
  }
}

Metrics Tally::metrics() const {
  const double count = std::max<int64_t>(samples_, 1);
  return {.samples = samples_,
          .loss = with_loss_ > 0 ? std::optional(loss_ / with_loss_) : std::nullopt,
          .accuracy = correct_ / count,
          .top5 = top5_ / count,
          .seconds = seconds,
          .confusion = confusion_.defined() ? confusion_.clone() : Tensor()};
}

Description Metrics::describe() const {
  Description all = {{"accuracy", accuracy}, {"top5", top5}};
  if (loss) all["loss"] = *loss;
  all["samples"] = samples;
  all["seconds"] = seconds;
  for (const auto& [layer, rate] : firing) all["firing"][layer] = rate;
  return all;
}

}  // namespace snn

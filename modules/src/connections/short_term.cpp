#include "connections/short_term.h"

#include "transfers.h"

namespace snn::detail {

ShortTerm::ShortTerm(Stateful& owner, ShortTermOptions options) : options_(std::move(options)) {
  owner.declare({"short_term", Lifetime::transient, [this] { return state(); },
                 [this](const Tensor& value) { set_state(value); },
                 [](const Tensor& value) {
                   const bool fits = value.numel() == 0 || (value.dim() == 3 && value.size(2) == 3);
                   return fits ? "" : concat("expected [B, sources, 3], got ", value.sizes());
                 }});
}

Tensor ShortTerm::state() const {
  if (sources_.empty()) return at::empty({0});
  std::vector<double> values;
  for (const auto& [use, resources, last_step] : sources_)
    values.insert(values.end(), {use, resources, static_cast<double>(now_ - last_step)});
  return at::tensor(values, at::kDouble).view({batch_, -1, 3});
}

void ShortTerm::set_state(const Tensor& value) {
  const Tensor rows = value.to(at::kCPU, at::kDouble).contiguous();
  batch_ = rows.numel() ? rows.size(0) : 0;
  now_ = 0;
  sources_.clear();
  for (int64_t at = 0; at < rows.numel(); at += 3) {
    const double* row = rows.const_data_ptr<double>() + at;
    sources_.push_back({row[0], row[1], -std::llround(row[2])});
  }
}

void ShortTerm::bind(int64_t batch, int64_t sources, double dt) {
  dt_ = dt;
  if (sources_.empty()) {
    batch_ = batch;
    sources_.resize(batch * sources);
  } else if (batch != batch_ || std::ssize(sources_) != batch * sources) {
    throw ShapeError("the state of short-term plasticity does not fit ", batch, " samples of ",
                     sources, " sources; call reset_state()");
  }
}

// A value of n counts as n spikes at once.
float ShortTerm::scale(Source& source, float spikes, int64_t t) const {
  constexpr double kMostAtOnce = 1000;
  auto& [u, x, last_step] = source;
  const double interval = dt_ * static_cast<double>(now_ + t - std::exchange(last_step, now_ + t));
  const auto kept = [](double ms, double tau) { return tau > 0 ? std::exp(-ms / tau) : 0; };
  const auto count = static_cast<int>(std::fmin(std::fmax(std::round(spikes), 1), kMostAtOnce));
  double released = 0;
  for (int k = 0; k < count; ++k) {
    const double ms = k == 0 ? interval : 0;
    x = 1 + (x - 1) * kept(ms, options_.tau_recovery());
    u *= kept(ms, options_.tau_facilitation());
    u += options_.use() * (1 - u);
    released += u * x;
    x -= u * x;
  }
  return static_cast<float>(released * spikes / count);
}

SignalPtr ShortTerm::scale(Signal& sent) {
  if (const Placement& placement = sent.placement(); !sent.native()) {
    Signal host(sent.tensor().cpu(), {});
    const Tensor scaled = scale(host)->tensor().to(placement.dtype);
    return std::make_shared<Signal>(upload(scaled, placement.device), placement);
  }
  auto scaled = std::make_shared<Signal>(sent.steps(), batch_, sent.shape(), Placement());
  const Events &from = sent.events(), &to = scaled->write_events(true);
  for (int64_t r = 0; r < sent.rows(); ++r) {
    Source* const sample = sources_.data() + r % batch_ * sent.width();
    const auto row = from[r], out = to[r];
    int32_t count = 0;
    for (int32_t e = 0; e < row.count; ++e) {
      out.index[count] = row.index[e];
      out.value[count] = scale(sample[row.index[e]], row.at(e), r / batch_);
      count += out.value[count] != 0;
    }
    to.count[r] = count;
  }
  now_ += sent.steps();
  return scaled;
}

}  // namespace snn::detail

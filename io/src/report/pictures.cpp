#include "report/pictures.h"

#include "neurons/membrane_probe.h"
#include "snn/modules/connection.h"

namespace snn {
namespace {

constexpr size_t kMaxShownLayers = 8;

// One population's spikes and voltages, recorded step by step.
struct Watched {
  std::string path;
  Module* module;
  std::unique_ptr<detail::MembraneProbe> probe;
  std::vector<Tensor> spikes = {}, voltages = {}, margins = {};  // of a sample of its neurons
  Report::Series marks = {};  // spikes of all neurons, until a raster is full
  int64_t neurons = 0;

  bool is_sparse() const { return marks.x.size() <= Report::kMaxMarks; }
};

// Up to `count` evenly spaced neurons of a state or output `[1, ...]`.
Tensor some_neurons(const Tensor& values, int64_t count) {
  const Tensor all = values[0].flatten();
  return all.slice(0, 0, all.size(0), (all.size(0) + count - 1) / count)
      .to(at::kCPU, at::kFloat, false, true);
}

// Null for a module without a voltage.
std::unique_ptr<detail::MembraneProbe> probe_for(Module& module) {
  auto* neuron = dynamic_cast<NeuronImpl*>(&module);
  const bool has_one = std::ranges::count(module.declared_state(), "v", &StateEntry::name) > 0;
  return neuron && has_one ? std::make_unique<detail::MembraneProbe>(*neuron) : nullptr;
}

// Adds a mark for each of the `spikes` of one step.
void mark(Report::Series& marks, int64_t step, const Tensor& spikes) {
  for (const double neuron : numbers_of(spikes.flatten().nonzero())) {
    marks.x.push_back(static_cast<double>(step) + 0.5);
    marks.y.push_back(neuron);
  }
}

// A sample of the neurons could miss the few that fire in a large population, so the sample is
// plotted only when all the spikes would not fit.
void add_spikes(Report& report, const Watched& layer) {
  const int64_t steps = std::ssize(layer.spikes);
  const int64_t neurons = layer.is_sparse() ? layer.neurons : layer.spikes[0].numel();
  Report::Series sample;
  for (int64_t t = 0; t < steps && !layer.is_sparse(); ++t) mark(sample, t, layer.spikes[t]);
  report.add_raster(concat("Spikes of ", neurons, " neurons of ", layer.path), "step",
                    layer.is_sparse() ? layer.marks : sample, steps, neurons);
}

// Of the neurons that fire, those at the quartiles of their spike counts. One that fires in every
// step would only show its input, so it is left out if there are others. If none fires, those whose
// voltage is highest on average.
std::vector<int64_t> typical_neurons(const Tensor& voltages, Tensor counts) {
  if (counts.defined()) {
    const Tensor pausing = counts * counts.lt(voltages.size(0));
    if (pausing.any().item<bool>()) counts = pausing;
  }
  const int64_t firing = counts.defined() ? counts.count_nonzero().item<int64_t>() : 0;
  const Tensor order =
      (firing > 0 ? counts : voltages.mean(0)).argsort(/*stable=*/true, 0, /*descending=*/true);
  std::vector<int64_t> chosen;
  for (const int64_t k : {0, 1, 2}) {
    const int64_t rank = firing > 3 ? firing * (k + 1) / 4 : k;
    if (rank < order.size(0)) chosen.push_back(order[rank].item<int64_t>());
  }
  return chosen;
}

void add_voltages(Report& report, const Watched& layer) {
  const Tensor voltages = at::stack(layer.voltages),
               margins = layer.margins.empty() ? Tensor() : at::stack(layer.margins);
  const Tensor counts = !layer.spikes.empty() ? at::stack(layer.spikes).sum(0)
                        : margins.defined()   ? margins.gt(0).sum(0)
                                              : Tensor();
  const auto steps = numbers_of(at::arange(voltages.size(0)));
  const auto shown = typical_neurons(voltages, counts);
  std::vector<Report::Series> lines;
  for (const int64_t neuron : shown)
    lines.push_back({concat("row ", neuron), steps, numbers_of(voltages.select(1, neuron))});
  if (margins.defined()) {
    const Tensor all = (voltages - margins)
                           .masked_fill(margins <= Firing::never, NAN)
                           .index_select(1, at::tensor(shown));
    const Tensor first = all.select(1, 0);
    const bool shared =
        !((all - first.unsqueeze(1)).abs() > 1e-3 * first.abs().unsqueeze(1)).any().item<bool>();
    lines.push_back(
        {shared ? "threshold" : "threshold of " + lines[0].name, steps, numbers_of(first), true});
  }
  report.add_lines(
      concat("Voltages in ", layer.path, margins.defined() ? ", before their reset" : ""), "step",
      lines);
}

// Images `[N, H, W]` in a square grid, each scaled to its own largest magnitude.
void add_tiles(Report& report, const std::string& title, const Tensor& images) {
  const int64_t count = images.size(0), columns = std::ceil(std::sqrt(count));
  const int64_t rows = (count + columns - 1) / columns;
  const Tensor scaled = images / images.abs().amax({1, 2}, true).clamp_min(1e-30);
  const Tensor tiles = at::constant_pad_nd(scaled, {0, 1, 0, 1, 0, rows * columns - count}, NAN);
  report.add_image(title, numbers_of(tiles.unflatten(0, {rows, columns}).transpose(1, 2)),
                   columns * tiles.size(2));
}

// Reduces filters `[N, C, H, W]` to one channel: ON minus OFF for a camera's two, or else the mean.
Tensor merge_channels(const Tensor& filters) {
  return filters.size(1) == 2 ? filters.select(1, 1) - filters.select(1, 0) : filters.mean(1);
}

void add_histogram(Report& report, const std::string& title, const Tensor& weights) {
  const auto [counts, edges] = at::histogram(weights, 40);
  report.add_lines(title, "weight",
                   {{"synapses", numbers_of((edges.slice(0, 1) + edges.slice(0, 0, -1)) / 2),
                     numbers_of(counts)}});
}

}  // namespace

std::vector<double> numbers_of(const Tensor& tensor) {
  const Tensor dense = tensor.to(at::kCPU, at::kDouble).contiguous();
  const double* first = dense.const_data_ptr<double>();
  return {first, first + dense.numel()};
}

Report::Picture input_picture(const Tensor& sample, bool timed, std::string caption) {
  constexpr int64_t kMaxSide = 96;
  Tensor x = sample.to(at::kCPU, at::kFloat);
  const bool image = x.dim() == (timed ? 4 : 3) && x.size(-2) > 1;
  if (image && timed) x = x.mean(0);
  if (!image)
    x = timed ? x.reshape({x.size(0), -1}).t().flip(0).unsqueeze(0) : x.reshape({1, 1, -1});
  const bool photo = image && x.size(0) != 2;
  if (x.size(0) != 3) x = merge_channels(x.unsqueeze(0));
  x = at::adaptive_avg_pool2d(x, {std::min(x.size(1), kMaxSide), std::min(x.size(2), kMaxSide)});
  if (!photo)
    return {std::move(caption), numbers_of(x / x.abs().max().clamp_min(1e-30)), x.size(2)};
  const Tensor low = x.min().clamp_max(0), levels = (x - low) / (x.max() - low).clamp_min(1e-30);
  return {std::move(caption), numbers_of(levels.expand({3, -1, -1}).permute({1, 2, 0})), x.size(2),
          true};
}

void add_activity(Report& report, Module& network, const Tensor& input, int64_t steps,
                  const std::function<bool()>& stopping) {
  constexpr int64_t kMaxNeurons = 512, kMaxSteps = 2000;
  std::vector<Watched> layers;
  std::vector<std::string> firing;
  for (const auto& [path, module] : spiking_modules(network)) {
    if (!module->spiking() && !dynamic_cast<NeuronImpl*>(module)) continue;
    if (layers.size() == kMaxShownLayers) break;
    layers.push_back({path, module, probe_for(*module)});
    if (module->spiking()) firing.push_back(path);
  }
  for (int64_t t = 0; t < std::min(steps, kMaxSteps) && !(stopping && stopping()); ++t) {
    NamedInputs inputs;
    if (input.defined()) inputs.emplace_back("", input[t].to(network.placement().device));
    const NamedOutputs outputs = network.run(inputs, firing, 1);
    for (Watched& layer : layers) {
      if (const Tensor* spikes = outputs.find(layer.path)) {
        layer.spikes.push_back(some_neurons((*spikes)[0], kMaxNeurons));
        layer.neurons = (*spikes)[0][0].numel();
        if (layer.is_sparse()) mark(layer.marks, t, (*spikes)[0][0]);
      }
      if (!layer.probe || !layer.probe->membrane.defined()) continue;
      layer.voltages.push_back(some_neurons(layer.probe->membrane, kMaxNeurons));
      if (layer.probe->margin.defined())
        layer.margins.push_back(some_neurons(layer.probe->margin, kMaxNeurons));
    }
  }
  for (const Watched& layer : layers) {
    if (!layer.spikes.empty()) add_spikes(report, layer);
    if (!layer.voltages.empty()) add_voltages(report, layer);
  }
}

void add_weights(Report& report, Module& network, const Shape& input) {
  constexpr int64_t kMaxTiles = 64, kMaxSide = 64, kMaxCounted = 1 << 20;
  size_t shown = 0;
  for (const auto& [path, module] : spiking_modules(network)) {
    const auto* connection = dynamic_cast<const ConnectionLayerImpl*>(module);
    if (!connection || connection->weight.numel() == 0 || shown++ >= kMaxShownLayers) continue;
    const Tensor& weight = connection->weight;
    const auto first = [&](int64_t count) {
      return weight.slice(0, 0, count).to(at::kCPU, at::kFloat).nan_to_num(0, 0, 0);
    };
    const std::string title = "Weights of " + path;
    if (weight.dim() == 4 && weight.size(1) <= 3) {
      add_tiles(report, title + ", by filter", merge_channels(first(kMaxTiles)));
    } else if (weight.dim() == 2 && input.is_image() && input[1] > 1 &&
               weight.size(1) == input.numel()) {
      add_tiles(report, title + ", by target",
                merge_channels(first(kMaxTiles).unflatten(1, input)));
    } else if (weight.dim() >= 2) {
      const Tensor corner = first(kMaxSide).flatten(1).slice(1, 0, kMaxSide);
      report.add_image(concat(title, ": ", corner.size(0), " of ", weight.size(0), " targets by ",
                              corner.size(1), " of ", weight[0].numel(), " inputs"),
                       numbers_of(corner / corner.abs().max().clamp_min(1e-30)), corner.size(1));
    } else {
      add_histogram(report, title, first(kMaxCounted));
    }
  }
}

}  // namespace snn

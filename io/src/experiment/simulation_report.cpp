#include "experiment/simulation_report.h"

#include "files/files.h"
#include "files/text.h"
#include "report/pictures.h"

namespace snn {
namespace {

// The share of each population's neurons in each of some bins, from 0 to where nearly all end.
// Rates are multiples of `grain`, and so are the bins.
void add_distributions(Report& page, const std::string& title, const std::string& unit,
                       double grain,
                       const std::vector<std::pair<std::string, Tensor>>& populations) {
  constexpr double kBins = 30;
  double highest = 0;
  for (const auto& [name, values] : populations) {
    if (values.numel() > 0)
      highest = std::max(
          highest, std::get<0>(values.kthvalue(1 + values.numel() * 99 / 100)).item<double>());
  }
  if (highest == 0) return;
  const double width = grain * std::ceil(highest / kBins / grain);
  const int64_t bins = std::llround(highest / width) + 2;
  const auto places = numbers_of(at::arange(bins, at::kDouble) * width + (width - grain) / 2);
  std::vector<Report::Series> lines;
  for (const auto& [name, values] : populations) {
    if (values.numel() == 0) continue;
    const Tensor counts =
        at::bincount(((values + grain / 2) / width).to(at::kLong).clamp_max(bins), {}, bins);
    lines.push_back({name, places, numbers_of(counts.slice(0, 0, bins) * 100.0 / values.numel())});
  }
  page.add_lines(title + ", % of neurons", unit, lines);
}

void add_populations(Report& page, const SimulationSummary& summary, double dt) {
  constexpr size_t kMostShown = 8;
  const Description& result = summary.result;
  std::vector<std::pair<std::string, double>> bars;
  std::vector<Report::Series> over_time;
  std::vector<std::pair<std::string, Tensor>> rates, cvs;
  for (const auto& item : result["population_rates_hz"].items()) {
    const SpikeStatistics::Summary& population = summary.populations[bars.size()];
    bars.emplace_back(item.key(), item.value());
    if (bars.size() > kMostShown) continue;
    if (population.times.size() > 1)
      over_time.push_back({item.key(), population.times, population.bin_rates});
    rates.emplace_back(item.key(), population.rates);
    cvs.emplace_back(item.key(), population.cvs);
  }
  page.add_bars("Rate of each population", bars, " Hz");
  const double steps = result["steps"].get<double>() - result["measured_from_step"].get<double>();
  add_distributions(page, "Distribution of rates", "Hz", 1000 / (std::max(steps, 1.0) * dt), rates);
  add_distributions(page, "Distribution of the intervals' CV", "CV", 0.01, cvs);
  for (const Report::Series& rate : over_time) page.add_lines("Rate over time, Hz", "ms", {rate});
}

void write_pages(Module& network, const SimulationSummary& summary, Run& run,
                 const RunFolder& folder) {
  const auto& [result, rates, populations, raster, input] = summary;
  const int64_t steps = result["steps"];
  Report page("Simulation " + run.path().filename().string());
  page.add_fact("simulated", fixed_point(static_cast<double>(steps) * network.dt(), 1) + " ms");
  page.add_fact("spikes", result["spikes"].dump());
  page.add_fact("mean rate", fixed_point(result["rate_hz"], 2) + " Hz");
  page.add_fact("state hash", result["state_hash"]);
  if (const double warmup = result["measured_from_step"]; warmup > 0)
    page.add_fact("warm-up, not counted", fixed_point(warmup * network.dt(), 1) + " ms");
  add_populations(page, summary, network.dt());
  std::vector<LoggedScalar> scalars;
  for (const Description& point : rates)
    scalars.push_back({"rate_hz", point[0], point[2], point[1]});
  if (run.ranks().size() > 1 && raster.defined() && raster.numel() > 0) {
    const Tensor times = raster.select(1, 0) - raster[0][0], neurons = raster.select(1, 2);
    page.add_raster("First recorded spikes", "step", {"", numbers_of(times), numbers_of(neurons)},
                    times.max().item<double>() + 1, neurons.max().item<int64_t>() + 1);
  }
  add_weights(page, network, {});
  if (run.ranks().size() == 1) {
    if (input.defined()) network.reset_state();
    const int64_t shown = std::min<int64_t>(steps, result["simulated_s_per_s"] > 0.05 ? 1000 : 100);
    add_activity(page, network, input.defined() ? input.slice(1, 0, 1) : input, shown,
                 [&] { return run.stopping(); });
  }
  folder.write_scalars(scalars);
  write_file(folder.to_write("report.html"), page.html());
}

bool is_reported(const RunFolder& folder, const Description& result) {
  const auto file = folder / "report.html";
  return std::filesystem::exists(file) &&
         FileStore().open(file).view().find(result["state_hash"].get<std::string>()) !=
             std::string_view::npos;
}

}  // namespace

void write_report(Module& network, const SimulationSummary& summary, bool unchanged, Run& run) {
  run.write([&](const RunFolder& folder) {
    if (!unchanged || !is_reported(folder, summary.result))
      write_pages(network, summary, run, folder);
  });
}

}  // namespace snn

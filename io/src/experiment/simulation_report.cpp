#include "experiment/simulation_report.h"

#include "files/files.h"
#include "files/text.h"
#include "report/pictures.h"

namespace snn {
namespace {

void write_pages(Module& network, const SimulationSummary& summary, Run& run,
                 const RunFolder& folder) {
  const auto& [result, rates, raster, input] = summary;
  const int64_t steps = result["steps"];
  Report page("Simulation " + run.path().filename().string());
  page.add_fact("simulated", fixed_point(static_cast<double>(steps) * network.dt(), 1) + " ms");
  page.add_fact("spikes", result["spikes"].dump());
  page.add_fact("mean rate", fixed_point(result["rate_hz"], 2) + " Hz");
  page.add_fact("state hash", result["state_hash"]);
  std::vector<std::pair<std::string, double>> bars;
  for (const auto& item : result["population_rates_hz"].items())
    bars.emplace_back(item.key(), item.value());
  page.add_bars("Rate of each population", bars, " Hz");
  Report::Series rate{"mean rate, Hz"};
  std::vector<LoggedScalar> scalars;
  for (const Description& point : rates) {
    rate.x.push_back(point[0].get<double>() * network.dt());
    rate.y.push_back(point[1]);
    scalars.push_back({"rate_hz", point[0], point[2], point[1]});
  }
  if (rates.size() > 1) page.add_lines("Rate", "ms", {rate});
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

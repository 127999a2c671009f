#include "snn/io/network_files.h"

#include <rapidcheck.h>

#include "snn/learning/bptt.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "support.h"

namespace snn {
namespace {

int64_t pick(int64_t low, int64_t high) {
  return *rc::gen::resize(rc::kNominalSize, rc::gen::inRange(low, high + 1));
}

Description random_population() {
  const int64_t size = pick(1, 7);
  Description cells = {
      {"type", *rc::gen::element("IF", "LIF", "CubaLIF", "AdaptiveLIF", "StochasticLIF", "CLIF")},
      {"shape", size},
      {"refractory", pick(0, 2)}};
  if (pick(0, 1) == 1) cells["threshold"] = encode(Values(torch::rand({size}) + 1e-3));
  if (pick(0, 1) == 1) cells["tags"] = {"no", "1e3", "a: b #c"};
  return cells;
}

/// Assemblies, noise, cycles, delays, masks, and names that YAML would take for something else.
Description random_network() {
  Description modules = {{"null", {{"type", "PoissonEncoder"}, {"shape", 5}}}};
  std::vector<std::pair<std::string, int64_t>> populations = {{"null", 5}};
  for (int64_t i = pick(1, 3); i > 0; --i) {
    const Description cells = random_population();
    const std::string name = concat(*rc::gen::element("", "ü ", "-"), i);
    const bool nested = pick(0, 1) == 1;
    modules[name] = nested ? Description{{"type", "Network"}, {"modules", {{"on", cells}}}} : cells;
    populations.emplace_back(nested ? name + ".on" : name, cells["shape"]);
  }
  for (size_t to = 1; to < populations.size(); ++to) {
    for (const size_t from : {to - 1, static_cast<size_t>(pick(0, std::ssize(populations) - 1))}) {
      Description link = {{"type", "Linear"},
                          {"from", populations[from].first},
                          {"to", populations[to].first},
                          {"init", {{"type", "uniform"}}}};
      const int64_t kind = pick(0, 3);
      if (kind == 1) link.update({{"delay", 1}, {"max_delay", 4}});
      if (kind == 2) link.update({{"type", "Sparse"}, {"probability", 0.7}});
      if (kind == 3)
        link["mask"] =
            encode(Values(torch::rand({populations[to].second, populations[from].second}) < 0.7));
      modules[concat("link", modules.size())] = link;
    }
  }
  return {{"type", "Network"}, {"dt", *rc::gen::element(1.0, 0.1, 1e-5)}, {"modules", modules}};
}

TEST(NetworkFiles, RandomNetworksSurviveEveryForm) {
  rc::detail::TestParams settings;
  settings.maxSuccess = 25;
  settings.seed = 1;
  const auto result = rc::detail::checkTestable(
      [] {
        torch::manual_seed(pick(0, 1000));
        const Model model{module_types().create(random_network())};
        const Tensor input = torch::rand({12, 2, 5});
        for (const char* format : {"json", "yaml"}) {
          for (const char* weights : {"separate", "combined"}) {
            const test::TempDir dir;
            const auto saved = network_save(
                model, NetworkSaveOptions().directory(dir.path()).format(format).weights(weights));
            const auto from_disk = network_load(dir / "network").network;
            const auto from_memory = network_load(saved).network;
            model.network->reset_state();
            const Tensor output = model.network->run(input);
            for (const auto& copy : {from_disk, from_memory}) {
              RC_ASSERT(copy->describe().dump() == model.network->describe().dump());
              RC_ASSERT(copy->run(input).equal(output));
              RC_ASSERT(state_hash(state_entries(*copy)) ==
                        state_hash(state_entries(*model.network)));
            }
          }
        }
      },
      rc::detail::TestMetadata(), settings);
  std::ostringstream report;
  rc::detail::printResultMessage(result, report);
  EXPECT_TRUE(result.is<rc::detail::SuccessResult>()) << report.str();
}

class SavedLayer : public testing::Test {
 protected:
  Layer net{Linear(3, 2), LIF(LIFOptions(2).threshold({0.5, 0.75}))};
  test::TempDir dir;
  NetworkSaveOptions options = NetworkSaveOptions().directory(dir.path()).name("demo");

  /// Loads the saved file with one key changed.
  void load_with(const std::string& key, const Description& value) {
    Description document = network_save(net, options).document;
    document[key] = value;
    network_load(dir.write("demo/demo.json", document.dump()));
  }
};

TEST_F(SavedLayer, KeepsItsLearners) {
  Model model{net.ptr(),
              {std::make_shared<BPTT>(net)},
              std::make_shared<AdamW>(std::vector{net->connection()->bias}, AdamWOptions(0.25))};
  model.schedule = std::make_shared<StepLR>(*model.optimizer, StepLROptions().step_size(3));
  net->neuron()->eval();
  const Model loaded = network_load(network_save(model, options.format("yaml")).path);
  EXPECT_EQ(loaded.rules.at(0)->describe(), model.rules[0]->describe());
  EXPECT_EQ(loaded.optimizer->describe(), model.optimizer->describe());
  EXPECT_EQ(loaded.schedule->describe(), model.schedule->describe());
  EXPECT_EQ(loaded.optimizer->parameters().size(), 1);
  EXPECT_FALSE(find_module(*loaded.network, "neuron").is_training());
  EXPECT_EQ(read_value(dir / "demo/parameters/diff_para_dict.pt")
                .at("neuron.threshold")
                .tensor()
                .sum()
                .item<double>(),
            1.25);
}

TEST_F(SavedLayer, NeverComesBackWithRandomWeightsUnasked) {
  network_save(net, options);
  std::filesystem::remove(dir / "demo/parameters/_parameters_dict.pt");
  EXPECT_ERROR(network_load(dir / "demo"), FileError, "_parameters_dict.pt: cannot read");
  network_save(net, options.weights("none"));
  EXPECT_ERROR(network_load(dir / "demo"), FileError, "saved without weights");
  EXPECT_EQ(
      network_load(dir / "demo", NetworkLoadOptions().load_weights(false)).network->describe(),
      net->describe());
}

TEST_F(SavedLayer, NamesWhatIsWrong) {
  save_state_dict(*net, dir / "outside.pt");
  network_save(net, options);
  std::filesystem::create_symlink(dir / "outside.pt", dir / "demo/link.pt");
  for (const std::string& name :
       {std::string("../outside.pt"), (dir / "outside.pt").string(), std::string("link.pt")}) {
    EXPECT_ERROR(load_with("weights", name), FileError, "outside the network's folder");
  }
  EXPECT_ERROR(load_with("version", 2), FileError, "format version 2");
  EXPECT_ERROR(load_with("wieghts", 2), FileError, "did you mean 'weights'");
  EXPECT_ERROR(load_with("network", {{"type", "LIFF"}}), FileError, "network.type: unknown type");
  EXPECT_ERROR(network_save(net, options.name("../up")), OptionError, "plain name");
}

TEST_F(SavedLayer, SavesItsStateAlone) {
  auto where = StateOptions().directory(dir.path()).name("demo");
  const StateDict state = save_state(*net, where.write(false));
  EXPECT_TRUE(std::filesystem::is_empty(dir.path()));
  save_state(*net, where.write(true));
  Layer from_file(Linear(3, 2), LIF(2));
  Layer from_state(Linear(3, 2), LIF(2));
  state_from_dict(*from_file, where.device("cpu"));
  state_from_dict(*from_state, state);
  EXPECT_TRUE(std::filesystem::exists(dir / "demo/parameters/_parameters_dict.pt"));
  EXPECT_TRUE(from_file->connection()->weight.equal(net->connection()->weight));
  EXPECT_TRUE(from_state->connection()->weight.equal(net->connection()->weight));
}

}  // namespace
}  // namespace snn

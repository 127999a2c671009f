#include <torch/types.h>

#include "apps/background.h"
#include "snn/io/checkpoint.h"
#include "snn/io/loader.h"
#include "snn/learning/trainer.h"
#include "workspace.h"

namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;

int64_t saved_batches(const std::filesystem::path& run) {
  if (!exists(run / "last.pt")) return 0;
  const auto file = snn::read_value(run / "last.pt");
  return file.at("parts").at("trainer").at("state").at("batches").tensor().item<int64_t>();
}

// Starts a run, lets it get past its last checkpoint, and after `delay` signals it.
snn::test::Outcome interrupt(const snn::test::Workspace& dir, const std::string& arguments,
                             int signal, std::chrono::microseconds delay) {
  const int64_t before = saved_batches(dir / "broken");
  snn::test::Background run(dir.command(arguments));
  run.reaches([&] { return saved_batches(dir / "broken") != before; });
  std::this_thread::sleep_for(delay);
  return {run.end_with(signal), "", run.output()};
}

// All but the wall-clock times.
std::vector<nlohmann::json> logged_epochs(const std::filesystem::path& run) {
  std::vector<nlohmann::json> epochs;
  std::istringstream lines(snn::test::contents(run / "metrics.jsonl"));
  for (std::string line; std::getline(lines, line);) {
    auto& epoch = epochs.emplace_back(nlohmann::json::parse(line));
    epoch["time"] = epoch["train"]["seconds"] = epoch["validation"]["seconds"] = nullptr;
  }
  return epochs;
}

void expect_same_run(const snn::test::Workspace& dir, size_t epochs) {
  for (const char* name : {"last.pt", "best.pt"}) {
    const auto broken = snn::read_value(dir / "broken" / name).at("state_dict");
    const auto whole = snn::read_value(dir / "whole" / name).at("state_dict").tensors();
    ASSERT_EQ(whole.size(), 4U);
    for (const auto& [key, weight] : whole) {
      EXPECT_TRUE(weight.tensor().equal(broken.at(key).tensor())) << name << " " << key;
    }
  }
  EXPECT_EQ(logged_epochs(dir / "broken").size(), epochs);
  EXPECT_EQ(logged_epochs(dir / "broken"), logged_epochs(dir / "whole"));
}

TEST(Resume, AfterTwentyKillsEqualsAnUnbrokenRun) {
  const snn::test::Workspace dir;
  const std::string train = "train tiny.yaml --set train.epochs=150 --out ";
  const auto whole = dir.json(train + "whole");
  const double batch_us =
      1e6 * whole["train_seconds"].get<double>() / whole["batches"].get<double>();
  std::mt19937 random(7);
  for (int kill = 0; kill < 20; ++kill) {
    const std::chrono::microseconds delay(random() % std::lround(20 * batch_us));
    const auto killed =
        interrupt(dir, train + "broken --resume --checkpoint-every 2", SIGKILL, delay);
    ASSERT_EQ(killed.status, -SIGKILL) << killed.err;
  }
  EXPECT_EQ(dir.json(train + "broken --resume")["loss"], whole["loss"]);
  expect_same_run(dir, 150);
}

TEST(Resume, AfterSignalsAndStopsEqualsAnUnbrokenRun) {
  const snn::test::Workspace dir;
  const std::string train = "train tiny.yaml --set train.epochs=100 --resume --out ";
  EXPECT_THAT(dir.snn(train + "whole").err, HasSubstr("starting afresh"));
  EXPECT_EQ(dir.json(train + "broken --stop-after 11")["epochs"], 0);  // at the epoch's last batch
  for (const int signal : {SIGINT, SIGTERM, SIGHUP, SIGUSR1}) {
    const auto stopped = interrupt(dir, train + "broken", signal, 0us);
    EXPECT_EQ(stopped.status, 0);
    EXPECT_THAT(stopped.err, HasSubstr("continue with --resume"));
  }
  dir.expect_refusal(train + "broken --set optimizer.lr=0.5", "optimizer.lr: was 0.02, now 0.5");
  dir.json(train + "broken");
  expect_same_run(dir, 100);
}

TEST(Resume, LoadingTwiceIntoAUsedTrainerEqualsLoadingOnce) {
  const snn::test::TempDir dir;
  const auto finish = [&](int64_t stop, int loads) {
    torch::manual_seed(0);
    snn::Loader data(snn::tensor_dataset(torch::rand({20, 4}), torch::arange(20) % 2, false), {},
                     snn::LoaderOptions().batch_size(4).steps(3).shuffle(true));
    snn::Model model{snn::module_types().create(snn::Description::parse(R"({"type": "Sequential",
        "layers": [{"type": "PoissonEncoder"}, {"type": "Linear", "in_features": 4,
                    "out_features": 2}, {"type": "LI"}]})"))};
    model.rules = {snn::rule_types().create({{"type", "BPTT"}}, *model.network)};
    model.optimizer =
        snn::optimizer_types().create({{"type", "Adam"}}, model.network->parameters());
    snn::Trainer trainer(
        model.network,
        {model.rules, snn::loss_types().create({{"type", "CrossEntropy"}}), model.optimizer},
        snn::TrainerOptions().epochs(3));
    auto checkpoint = model.checkpoint().add("trainer", trainer).add("loader", data);
    trainer.on_batch([&](snn::Trainer& t) {
      if (t.batches() == stop) checkpoint.save(dir / "middle.pt");
    });
    trainer.fit(data);
    for (int i = 0; i < loads; ++i) checkpoint.load(dir / "middle.pt");
    EXPECT_EQ(trainer.batches(), loads > 0 ? 7 : 15);
    trainer.fit(data);
    return snn::concat(snn::state_hash(snn::state_entries(*model.network)),
                       trainer.history().size(), trainer.history()[1]["train"]["loss"]);
  };
  const std::string unbroken = finish(7, 0);
  EXPECT_EQ(finish(0, 1), unbroken);
  EXPECT_EQ(finish(0, 2), unbroken);
}

}  // namespace

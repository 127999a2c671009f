// Random slips and signals never lose or change a finished result. SNN_SEEDS=0-999 tries more.
#include "apps/background.h"
#include "contracts/seeds.h"
#include "workspace.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;

const std::vector<std::string> kFinishedRuns = {
    "train tiny.yaml --out done/trained",
    "finetune tiny.yaml --from first/last.pt --out done/tuned",
    "simulate cells.yaml --out done/simulated --output done/y.npy"};

// None asks for more epochs or steps, which would be no slip.
const std::vector<std::string> kFlags = {"--seed 5",
                                         "--set optimizer.lr=0",
                                         "--set train.epochs=1",
                                         "--set data.batch_size=3",
                                         "--set rules.0.a_plus=0.5",
                                         "--set rules=[]",
                                         "--set data.validation=0",
                                         "--stop-after 0",
                                         "--stop-after 2",
                                         "--checkpoint-every 1",
                                         "--steps 100",
                                         "--format npy",
                                         "--profile",
                                         "--data nowhere",
                                         "--json"};

// With one of these a run cannot begin, so even --overwrite must change nothing.
const std::vector<std::string> kTypos = {"--set data.format.sensor=[4,5]",
                                         "--set data.path=nowhere",
                                         "--set train.classes=2",
                                         "--set rules.0.type=BTT",
                                         "--set data.test_transforms=[]",
                                         "--resume",
                                         "--device gpu"};

class Slip {
 public:
  Slip(const Workspace& finished, Seeded& draw) : draw_(&draw) {
    fs::copy(finished.path(), dir_.path(),
             fs::copy_options::recursive | fs::copy_options::overwrite_existing);
  }

  // Returns whether the run was refused.
  bool try_out() {
    if (one_in(3)) change_data();
    if (one_in(3)) lose_file();
    const auto before = files_in(dir_ / "done");
    const std::string first = arguments(), second = one_in(3) ? arguments() : "";
    SCOPED_TRACE(concat(first, "\n", second));
    Background run(dir_.command(first)), rival(second.empty() ? "true" : dir_.command(second));
    if (one_in(2)) {
      run.prints("resuming");
      std::this_thread::sleep_for(std::chrono::microseconds(draw_->below(20'000)));
      run.send(draw_->pick({SIGINT, SIGTERM, SIGHUP, SIGKILL}));
    }
    for (Background* one : {&run, &rival}) {
      EXPECT_THAT(one->wait(), testing::AnyOf(0, 2, -SIGINT, -SIGTERM, -SIGHUP, -SIGKILL))
          << one->output();
    }
    auto after = files_in(dir_ / "done");
    for (const auto& [name, content] : before) {
      const fs::path aside = fs::path(name).parent_path() / "earlier" / fs::path(name).filename();
      EXPECT_TRUE(after[name] == content || after[aside] == content) << name << "\n"
                                                                     << run.output();
    }
    return run.wait() == 2;
  }

 private:
  bool one_in(size_t count) { return draw_->below(count) == 0; }

  std::string arguments() {
    std::string line = draw_->pick(kFinishedRuns);
    if (one_in(6))
      line = line.substr(0, line.find("--out ")) + "--out done/" +
             draw_->pick({"trained", "tuned", "simulated"});
    if (!line.starts_with("simulate") && one_in(4))
      return concat(line, " --overwrite ", draw_->pick(kTypos));
    if (!one_in(5)) line += " --resume";
    while (one_in(2)) line += " " + draw_->pick(kFlags);
    return line;
  }

  void change_data() {
    const fs::path file = dir_ / "bars" / draw_->pick(files_in(dir_ / "bars")).first;
    switch (draw_->below(4)) {
      case 0:
        return fs::rename(file.parent_path(), dir_ / "bars/zebra");
      case 1:
        return fs::rename(file, dir_ / "bars/low/moved.csv");
      case 2:
        return fs::resize_file(file, 100);
      default:
        fs::remove(file);
    }
  }

  void lose_file() {
    fs::remove(dir_ / "done" /
               (one_in(2)
                    ? draw_->pick(files_in(dir_ / "done")).first
                    : draw_->pick({"trained/last.pt", "tuned/last.pt", "simulated/last.pt"})));
  }

  Workspace dir_;
  Seeded* draw_;
};

TEST(Slips, NeverLoseOrChangeAFinishedResult) {
  const Workspace finished;
  finished.json("train tiny.yaml --out first --set train.epochs=1");
  for (const std::string& run : kFinishedRuns) finished.json(run);
  for_each_seed(60, [&](Seeded& draw) { return Slip(finished, draw).try_out(); });
}

}  // namespace
}  // namespace snn::test

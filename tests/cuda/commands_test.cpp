// The snn command on the null runtime's GPUs, with every shipped config.
#include <regex>

#include "mpirun.h"
#include "snn/io/config.h"
#include "workspace.h"

namespace snn::test {
namespace {

using testing::HasSubstr;
using testing::Not;

// The shell words that run `snn` on the null runtime.
std::string null_snn(const std::string& settings = "") {
  return concat("env NULL_CUDA_REPORT=1 ", settings, " LD_PRELOAD=",
                program("snn").parent_path().parent_path() / "null_cuda/libcuda.so.1", " ",
                program("snn"), " ");
}

// The shipped configs that have a key, or that lack it.
std::vector<std::string> configs_with(const std::string& key, bool present = true) {
  std::set<std::string> names;
  for (const auto& file : std::filesystem::directory_iterator(source("apps/configs"))) {
    if (file.is_directory()) continue;
    if (Config(file.path()).tree().contains(key) == present) names.insert(file.path().stem());
  }
  return {names.begin(), names.end()};
}

class Commands : public testing::TestWithParam<int> {
 protected:
  // Runs a command that must succeed on this GPU alone, with no complaint. Returns its messages.
  std::string run(const std::string& arguments) const {
    const Outcome outcome = shell(concat("cd ", dir_.path(), " && ", null_snn(), arguments,
                                         " --threads 1 --device cuda:", GetParam()));
    EXPECT_EQ(outcome.status, 0) << arguments << '\n' << outcome.err;
    EXPECT_THAT(outcome.err, Not(HasSubstr("null CUDA:"))) << arguments;
    EXPECT_THAT(outcome.err, HasSubstr(concat("used cuda:", GetParam(), ": "))) << arguments;
    return outcome.err;
  }

  // Trains a config for a batch, resumes it to the end of its epoch, and tests the result.
  void train(const std::string& name, const std::string& command) const {
    std::string settings = concat(" --out ", name, " --set train.epochs=1 --set data.batch_size=2");
    if (name.starts_with("rgb_")) {
      settings +=
          concat(" --set data.validation=0 --set data.path=", fixture("datasets/rgb_gesture"));
    } else {
      const bool every_class = name == "nmnist_eight";  // which finetune_new_classes must recall
      settings += concat(" --set data.validation=0 --set data.test_samples=2",
                         " --set data.train_samples=", every_class ? 64 : 4);
    }
    run(command + settings + " --stop-after 1");
    EXPECT_THAT(run(command + settings + " --resume"), HasSubstr("resuming"));
    run(concat("eval ", name, "/last.pt"));
  }

  Workspace dir_;
};
INSTANTIATE_TEST_SUITE_P(Gpus, Commands, testing::Values(0, 1));

TEST_P(Commands, EveryShippedConfigTrainsResumesAndIsTested) {
  SNN_REQUIRE_DATA("nmnist");
  const auto tunings = configs_with("finetune");
  for (const std::string& name : configs_with("data")) {
    if (std::ranges::count(tunings, name) == 0) train(name, "train " + name);
  }
  for (const std::string& name : tunings) {
    const std::string own = name == "finetune_new_classes"
                                ? "nmnist_eight"
                                : name.substr(0, name.rfind('_')) + "_backbone";
    const bool adapts =
        Config(source("apps/configs/" + name + ".yaml")).tree()["finetune"].contains("adapt_norms");
    train(name, concat("finetune ", name, " --from ", exists(dir_ / own) ? own : "nmnist_backbone",
                       "/last.pt", adapts ? " --set finetune.adapt_norms=2" : ""));
  }
}

TEST_P(Commands, EveryShippedSimulationRunsAndResumes) {
  for (const std::string& name : configs_with("data", false)) {
    const std::string command = concat("simulate ", name, " --out ", name,
                                       name == "microcircuit" ? " --set scale=0.05" : "");
    EXPECT_THAT(run(command + " --steps 30"), HasSubstr("(0 inexact)"));
    EXPECT_THAT(run(command + " --steps 60 --resume"), HasSubstr("resuming"));
  }
}

TEST_P(Commands, ExactIsChosenInTheConfigAndKeptByTheCheckpoint) {
  const std::string convolution =
      "train tiny.yaml --set train.epochs=1 --set 'network.layers.0={type: Sequential, layers: ["
      "{type: Unflatten, shape: [2, 4, 4]}, {type: Conv2d, in_channels: 2, out_channels: 2, "
      "kernel_size: 1}, {type: Flatten}]}'";
  EXPECT_THAT(run(convolution + " --out fast"), Not(HasSubstr("(0 inexact)")));
  EXPECT_THAT(run(convolution + " --out exact --set exact=true"), HasSubstr("(0 inexact)"));
  EXPECT_THAT(run("predict exact/last.pt bars/low/2.csv"), HasSubstr("(0 inexact)"));
}

TEST_P(Commands, BenchWaitsForEachFrameThatItTimes) {
  SNN_REQUIRE_DATA("dvs_gesture");
  const std::string report = run("bench rstdp --repeats 1");
  std::smatch waits;
  ASSERT_TRUE(std::regex_search(report, waits, std::regex(R"((\d+) waits)")));
  EXPECT_GT(std::stoi(waits[1]), 3 * 8 * 60);  // passes, clips and frames
}

TEST(Command, SaysInOneSentenceWhyThereIsNoGpuBeforeAnyWork) {
  const Workspace dir;
  for (const auto& [settings, device, sentence] : {
           std::tuple("NULL_CUDA_DRIVER=0", "cuda", "no NVIDIA driver; install one"),
           {"NULL_CUDA_DRIVER=12040", "cuda", "up to 12.4, but snn needs CUDA 13; install driver"},
           {"NULL_CUDA_GPUS=0", "cuda", "finds no GPU; see nvidia-smi"},
           {"", "cuda:2", "no GPU cuda:2; this machine has 2, so choose cuda:0 to cuda:1"},
           {"NULL_CUDA_ARCHITECTURE=70", "cuda:1", "cuda:1 has compute capability 7.0, but"},
           {"NULL_CUDA_ARCHITECTURE=87 NULL_CUDA_NO_KERNELS=1", "cuda",
            "no kernels; build it with -DCMAKE_CUDA_ARCHITECTURES=87"},
       }) {
    for (const char* command : {"train tiny.yaml --out run", "simulate cells.yaml --out run"}) {
      const Outcome outcome =
          shell(concat("cd ", dir.path(), " && ", null_snn(concat(settings, " NULL_CUDA_REPORT=0")),
                       command, " --device ", device));
      EXPECT_EQ(outcome.status, 2);
      EXPECT_THAT(outcome.err, HasSubstr(sentence));
      EXPECT_EQ(std::ranges::count(outcome.err, '\n'), 1) << outcome.err;
      EXPECT_FALSE(exists(dir / "run"));
    }
  }
}

#ifdef SNN_WITH_MPI

// The downloads of each GPU in a run on two ranks.
std::map<int, int64_t> downloads(const Workspace& dir, const std::string& arguments) {
  const Outcome outcome = shell(concat("cd ", dir.path(), " && ", mpirun(2), null_snn(),
                                       "train tiny.yaml --overwrite --device cuda ", arguments));
  EXPECT_EQ(outcome.status, 0) << outcome.err;
  EXPECT_THAT(outcome.err, Not(HasSubstr("null CUDA:")));
  std::map<int, int64_t> counts;
  const std::regex report(R"(used cuda:(\d): .* (\d+) downloads)");
  for (std::sregex_iterator at(outcome.err.begin(), outcome.err.end(), report), end; at != end;
       ++at)
    counts[std::stoi((*at)[1])] = std::stoll((*at)[2]);
  return counts;
}

TEST(Command, RanksTakeAGpuEachAndSumTheirGradientsInOneTransfer) {
  const Workspace dir;
  const auto before = downloads(dir, "--stop-after 2"), after = downloads(dir, "--stop-after 7");
  ASSERT_EQ(after.size(), 2U);
  EXPECT_EQ(after.at(1) - before.at(1), 5 * 3);  // the loss, the scores and the gradients
}

#endif

}  // namespace
}  // namespace snn::test

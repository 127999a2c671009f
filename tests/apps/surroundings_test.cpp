// The command among signals, limits, environment variables and launchers.
#include "apps/background.h"
#include "mpirun.h"
#include "snn/core/communicator.h"
#include "snn/io/value.h"
#include "workspace.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

constexpr const char* kEndless = "train tiny.yaml --out run --set train.epochs=1000000";

TEST(Signals, AHangupSavesHoweverOftenItComesUnlessItIsIgnored) {
  const Workspace dir;
  Background run(dir.command(kEndless));
  ASSERT_TRUE(run.prints("training on"));
  run.reaches([&] { return run.send(SIGHUP), false; });
  EXPECT_EQ(run.wait(), 0);
  EXPECT_THAT(run.output(), HasSubstr("saved after"));

  Background kept("trap '' HUP; " + dir.command(concat(kEndless, " --overwrite")));
  ASSERT_TRUE(kept.prints("training on"));
  kept.send(SIGHUP);
  const size_t printed = kept.output().size();
  EXPECT_TRUE(kept.reaches([&] { return kept.output().size() > printed + 500; })) << kept.output();
}

TEST(Signals, AFileSizeLimitIsAnErrorWithAMessage) {
  const Workspace dir;
  const Outcome outcome = shell("ulimit -f 20; " + dir.command("train tiny.yaml --out run"));
  EXPECT_EQ(outcome.status, 1);
  EXPECT_THAT(outcome.err, HasSubstr("cannot write: File too large"));
}

TEST(Signals, CuttingAMappedDataFileIsAnErrorWithAMessage) {
  const Workspace dir;
  constexpr int kImages = 0x42000;  // of 32 by 32 pixels: too many to be copied into memory
  for (const std::string split : {"idx/train", "idx/t10k"}) {
    const char many = split == "idx/train" ? 4 : 0;
    const int count = many ? kImages : kImages % 0x10000;
    fs::resize_file(dir.write(split + "-images-idx3-ubyte",
                              std::string{0, 0, 8, 3, 0, many, 0x20, 0, 0, 0, 0, 32, 0, 0, 0, 32}),
                    16 + count * 1024);
    fs::resize_file(
        dir.write(split + "-labels-idx1-ubyte", std::string{0, 0, 8, 1, 0, many, 0x20, 0}),
        8 + count);
  }
  Background run(dir.command(concat(kEndless,
                                    " --set 'data={path: idx, format: {type: IDX}, steps: 1, "
                                    "validation: 0, transforms: [{type: Flatten}]}'",
                                    " --set network.layers.1.connection.in_features=1024")));
  ASSERT_TRUE(run.prints("training on")) << run.output();
  fs::resize_file(dir / "idx/train-images-idx3-ubyte", 0);
  EXPECT_EQ(run.wait(), 1);
  EXPECT_THAT(run.output(), HasSubstr("cut short or rewritten"));
}

TEST(Precedence, IsTheFlagThenTheEnvironmentThenTheDefault) {
  const Workspace dir;
  dir.json("train tiny.yaml --out run");
  for (const char* command : {"train mnist_mlp", "eval run/last.pt --config mnist_mlp",
                              "finetune mnist_mlp --from run/last.pt", "bench mlp"}) {
    const auto looks_in = [&](const std::string& variable, const char* flag) {
      return shell(concat("export SNN_DATA=", variable, "; ", dir.command(concat(command, flag))))
          .err;
    };
    EXPECT_THAT(looks_in("from_env", " --data from_flag"), HasSubstr("not in from_flag/"))
        << command;
    EXPECT_THAT(looks_in("from_env", ""), HasSubstr("not in from_env/")) << command;
    EXPECT_THAT(looks_in("", ""), HasSubstr("not in data/")) << command;
  }
  EXPECT_THAT(dir.snn("eval run/last.pt --data elsewhere").err,
              HasSubstr("--set data.path=FOLDER"));
}

TEST(Precedence, AnEncodingThatIsGivenWinsOverTheHeader) {
  const Workspace dir;
  dir.write("one.aedat",
            std::string("#!AER-DAT2.0\r\n") + std::string{0, 0, 0x10, 0x02, 0, 0, 0, 9});
  EXPECT_EQ(dir.json("inspect one.aedat --set encoding=dvs128")["sum_y"], 16);
  EXPECT_EQ(dir.json("inspect one.aedat --set encoding=davis --set stream=0")["sum_y"], 0);
}

#ifdef SNN_WITH_MPI

std::string on_ranks(int ranks, const Workspace& dir, const std::string& command) {
  return concat("cd ", dir.path(), " && exec ", mpirun(ranks), command);
}

std::string snn_with(const std::string& arguments) {
  return concat(program("snn"), " ", arguments, " --threads 1");
}

TEST(Launchers, CommandsThatNeedNoMpiDoNotStartIt) {
  const Workspace dir;
  const std::string inspect = snn_with("inspect bars/low/2.csv") + " | grep -c events:";
  EXPECT_EQ(shell(on_ranks(2, dir, concat("sh -c '", inspect, "; ", inspect, "'"))).out,
            "1\n1\n1\n1\n");
}

TEST(Launchers, AProcessCountThatMpiDoesNotShareIsAnError) {
  const Workspace dir;
  const Outcome outcome = shell(on_ranks(
      1, dir,
      "env -u OMPI_COMM_WORLD_SIZE SLURM_STEP_NUM_TASKS=4 " + snn_with("simulate cells.yaml")));
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.err,
              HasSubstr("started 4 processes (SLURM_STEP_NUM_TASKS), but MPI joined 1"));
}

TEST(Launchers, EveryRankMustSeeTheSameFolderAndData) {
  const Workspace dir, other;
  const auto launch = [&](const std::string& arguments) {
    const Outcome outcome = shell(on_ranks(
        1, dir,
        concat(snn_with(arguments), " : -n 1 -wdir ", other.path(), " ", snn_with(arguments))));
    EXPECT_EQ(outcome.status, 2);
    return outcome.err;
  };
  dir.json("train tiny.yaml --out run");
  EXPECT_THAT(launch("train tiny.yaml --out run --resume"),
              HasSubstr("rank 1: cannot see the folder run"));
  EXPECT_THAT(launch("simulate cells.yaml"), HasSubstr("rank 1: cannot see the folder runs/cells"));
  fs::remove(other / "bars/low/2.csv");
  EXPECT_THAT(launch(concat("train tiny.yaml --out ", dir / "shared")),
              HasSubstr("rank 1: its data is not that of rank 0"));
  EXPECT_THAT(launch(concat("eval ", dir / "run/last.pt", " --config tiny.yaml")),
              HasSubstr("rank 1: its data is not that of rank 0"));
}

TEST(Launchers, ASignalToMpirunSavesASlowSimulation) {
  const Workspace dir;
  dir.write("slow.yaml", R"(steps: 100000
network:
  type: Network
  modules:
    s: {type: PoissonSource, neurons: 1500, rate: 200}
    c: {type: LIF, shape: 1500}
    w: {type: Linear, from: s, to: c, weight: 0.001}
rules: [{type: STDP, w_min: 0, w_max: 0.002}]
)");
  // mpirun's usual second of grace would make this a timed test. `timeout` would signal it twice.
  const std::string launcher = mpirun(2).substr(mpirun(2).find("mpirun"));
  Background job(concat("cd ", dir.path(), " && exec ", launcher,
                        "--mca odls_base_sigkill_timeout 4 ",
                        snn_with("simulate slow.yaml --out run --resume")));
  ASSERT_TRUE(job.prints("starting afresh"));
  job.end_with(SIGTERM);
  EXPECT_LT(
      nlohmann::json::parse(
          read_value(dir / "run/last.pt").at("extra").at("simulation").as<std::string>())["steps"],
      100000);
}

TEST(Launchers, OverwritingALinkedCheckpointKeepsOneSetOfShardsBehindTheLink) {
  const Workspace dir;
  fs::create_directory(dir / "run");
  fs::create_symlink("../scratch/big.pt", dir / "run/last.pt");
  for (const char* flags : {"", " --overwrite --seed 1", " --resume --seed 1 --steps 1600"}) {
    const Outcome outcome =
        shell(on_ranks(2, dir, snn_with(concat("simulate cells.yaml --out run", flags))));
    ASSERT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_EQ(files_in(dir / "scratch").size(), 3U);
  }
  EXPECT_EQ(dir.snn("inspect scratch/big.pt").status, 0);
  fs::copy(dir / "scratch/big.pt", dir / "scratch/kept.pt");
  dir.json("simulate cells.yaml --out run --overwrite");
  EXPECT_EQ(dir.snn("inspect scratch/kept.pt").status, 0);
}

// Runs itself on two ranks, of which one ends while the other waits for it.
TEST(Launchers, ARankThatLeavesEndsTheJob) {
  if (const char* status = std::getenv("SNN_TEST_LEAVE")) {
    if (Communicator::world()->rank() == 1) std::exit(std::stoi(status));
    Communicator::world()->sum(1);
    std::_Exit(7);
  }
  for (const int status : {0, 1}) {
    const Outcome outcome =
        shell(concat("SNN_TEST_LEAVE=", status, " ", mpirun(2), fs::read_symlink("/proc/self/exe"),
                     " --gtest_filter=Launchers.ARankThatLeavesEndsTheJob"));
    EXPECT_EQ(outcome.status, 1);
    EXPECT_THAT(outcome.err, HasSubstr("rank 1 ended while others still needed it"));
  }
}

#endif

}  // namespace
}  // namespace snn::test

// A divided network's checkpoints, from an application that runs MPI itself. The reference is
// always the same network in one process.
#include "networks.h"

#ifdef SNN_WITH_MPI

#include <mpi.h>
#include <unistd.h>

#include <csignal>

#include "checkpoint/checkpoint_file.h"
#include "mpirun.h"
#include "snn/core/distributed.h"
#include "snn/io/checkpoint.h"
#include "snn/io/config.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;
using Ranks = std::shared_ptr<Communicator>;

class Sharded : public testing::Test {
 protected:
  // Runs the present test again under mpirun, where each rank does `work` and exits here.
  Outcome launch(int ranks, const std::function<void()>& work) const {
    if (std::getenv(kFolder)) {
      MPI_Init(nullptr, nullptr);
      work();
      MPI_Finalize();
      std::_Exit(HasFailure() ? 1 : 0);
    }
    const auto& test = *testing::UnitTest::GetInstance()->current_test_info();
    return shell(concat(kFolder, "=", folder_, " OMP_NUM_THREADS=1 ", mpirun(ranks),
                        fs::read_symlink("/proc/self/exe"), " --gtest_brief=1 --gtest_filter=",
                        test.test_suite_name(), ".", test.name()));
  }

  void on_ranks(int ranks, const std::function<void()>& work) const {
    const Outcome outcome = launch(ranks, work);
    EXPECT_EQ(outcome.status, 0) << outcome.out << outcome.err;
  }

  void expect_to_survive_kill(int victim, const fs::path& place) const;

  static constexpr const char* kFolder = "SNN_TEST_FOLDER";
  std::unique_ptr<TempDir> own_ = std::getenv(kFolder) ? nullptr : std::make_unique<TempDir>();
  fs::path folder_ = own_ ? own_->path() : std::getenv(kFolder);
  fs::path file_ = folder_ / "x.pt";
};

// The ranks of one colour, in reverse order. The application's handle is gone at once.
Ranks split_world(int colour) {
  MPI_Comm group = MPI_COMM_NULL;
  MPI_Comm_split(MPI_COMM_WORLD, colour, -Communicator::world()->rank(), &group);
  Ranks ranks = Communicator::from_mpi(group);
  MPI_Comm_free(&group);
  return ranks;
}

Model divided_model(const Ranks& ranks, const Distribution& distribution = by_block, int seed = 1) {
  const Config config(fixture("divided.yaml"));
  torch::manual_seed(seed);
  Model model{create_distributed(config.tree().at("network"), ranks, distribution)};
  for (const auto& rule : config.tree().at("rules"))
    model.rules.push_back(rule_types().create(rule, *model.network));
  return model;
}

Model undivided_model(int64_t steps, int seed = 1) {
  Model model = divided_model(Communicator::single(), by_block, seed);
  model.network->run(steps);
  return model;
}

// A line for each entry, so that a failure names those that differ.
std::string digests(const Model& model) {
  auto entries = state_entries(*model.network);
  for (const auto& rule : model.rules)
    std::ranges::copy(rule->declared_state(), std::back_inserter(entries));
  std::string lines;
  for (const auto& entry : entries) lines += concat(entry.name, " ", state_hash({entry}), "\n");
  return lines;
}

void expect_alike(const Model& model, const Model& reference) {
  EXPECT_EQ(digests(model), digests(reference));
  const Tensor spikes = reference.network->run(15);
  EXPECT_GT(spikes.sum().item<float>(), 10);
  EXPECT_TRUE(same(model.network->run(15), spikes));
  EXPECT_EQ(digests(model), digests(reference));
}

// Uneven and out of order, and the first rank has none of the smaller population.
int scattered(const NeuronId& neuron, int ranks) {
  if (neuron.population_size < 10) return ranks - 1 - (ranks > 2 && neuron.index == 2);
  return static_cast<int>(neuron.global * neuron.global / 3 % ranks);
}

TEST_F(Sharded, AUsersMapGivesTheSameStateAndRestoresOnOtherRanks) {
  on_ranks(3, [&] {
    const Ranks all = Communicator::world();
    const Model model = divided_model(all, scattered);
    EXPECT_EQ(dynamic_cast<Module&>(find_module(*model.network, "others")).part()->ids,
              (std::vector<std::vector<int64_t>>{{}, {2}, {0, 1, 3, 4}}[all->rank()]));
    model.network->run(20);
    model.checkpoint().save(file_);
    expect_alike(model, undivided_model(20));

    // Two ranks and, beside them, one. Another seed has drawn other synapses.
    for (const Ranks& ranks : {split_world(all->rank() / 2), all}) {
      for (const auto distribution : {scattered, round_robin}) {
        const Model restored = divided_model(ranks, distribution, 2);
        restored.checkpoint().load(file_);
        expect_alike(restored, undivided_model(20));
      }
    }
    EXPECT_ERROR(divided_model(all, [](const NeuronId& neuron, int) { return neuron.global; }),
                 Error, "gives neuron 3 to rank 3 of 3");
  });
}

TEST_F(Sharded, SpaicsModelsAndRulesAreDividedToo) {
  on_ranks(2, [&] {
    const auto make = [](const Ranks& ranks) {
      torch::manual_seed(1);
      Model model{create_distributed(Description::parse(R"({"type": "Network", "modules": {
          "noise": {"type": "PoissonSource", "neurons": 8, "rate": 500},
          "cells": {"type": "DiehlCookLIF", "shape": 7, "threshold": -63, "v_reset": -65},
          "drive": {"type": "Linear", "from": "noise", "to": "cells", "init": {"type": "uniform"}}}})"),
                                     ranks, round_robin)};
      model.rules = {
          rule_types().create({{"type", "OnlineSTDP"}}, *model.network),
          rule_types().create({{"type", "OnlineRSTDP"}, {"eligibility_tau", 9}}, *model.network)};
      return model;
    };
    const Model model = make(Communicator::world()), whole = make(Communicator::single());
    model.network->run(20);
    whole.network->run(20);
    model.checkpoint().save(file_);
    const Model restored = make(Communicator::world());
    restored.checkpoint().load(file_);
    expect_alike(restored, whole);
  });
}

TEST_F(Sharded, LearnedWeightsAreNeverDrawnAgain) {
  on_ranks(2, [&] {
    const auto make = [] {
      torch::manual_seed(1);
      return build(
          R"({"type": "Network", "modules": {"cells": {"type": "LIF", "shape": 4, "current": 2},
          "loop": {"type": "Sparse", "from": "cells", "to": "cells", "in_degree": 2}}})");
    };
    const auto moved = make(), taught = make(), edited = make();
    moved->to(torch::kFloat64);
    moved->to(torch::kFloat32);
    EXPECT_NO_THROW(distribute(*moved, Communicator::world()));
    const auto rule = rule_types().create({{"type", "Hebb"}}, *taught);
    taught->run(5);
    taught->reset_state();
    EXPECT_ERROR(distribute(*taught, Communicator::world()), Error, "has run");
    torch::NoGradGuard no_grad;
    edited->named_parameters()["loop.weight"].mul_(2);
    EXPECT_ERROR(distribute(*edited, Communicator::world()), Error,
                 "its weights have been changed");
  });
}

TEST_F(Sharded, GroupsOfTheApplicationRunSideBySide) {
  EXPECT_ERROR(Communicator::from_mpi<MPI_Comm>(MPI_COMM_WORLD), Error, "after MPI_Init");
  on_ranks(4, [&] {
    const int rank = Communicator::world()->rank(), own = rank % 2, other = 1 - own;
    const Ranks pair = split_world(own);
    EXPECT_EQ(pair->size(), 2);
    EXPECT_EQ(pair->rank(), 1 - rank / 2);

    // The groups differ in their seeds and steps, and then take over each other's run.
    const Model model = divided_model(pair, by_block, own);
    model.network->run(20 + 7 * own);
    model.checkpoint().save(folder_ / concat(own, ".pt"));
    expect_alike(model, undivided_model(20 + 7 * own, own));
    MPI_Barrier(MPI_COMM_WORLD);
    model.checkpoint().load(folder_ / concat(other, ".pt"));
    expect_alike(model, undivided_model(20 + 7 * other, other));
  });
}

TEST_F(Sharded, IgnoredStateIsLeftAloneAsInOneProcess) {
  on_ranks(2, [&] {
    const Ranks ranks = Communicator::world();
    const std::vector<std::vector<std::string>> sets = {
        {"cells.v", "raster", "STDP.post_trace"},
        {"loop.weight", "drive.bias"},
        {"across", "MSTDPET"},
        {"cells", "others", "drive", "loop", "across", "rivals", "back", "STDP", "MSTDPET",
         "MSTDPET_2"}};
    for (const auto& names : sets) {
      SCOPED_TRACE(names[0]);
      const auto ignoring = [&](const Model& model) {
        Checkpoint checkpoint = model.checkpoint();
        for (const auto& name : names) checkpoint.ignore(name);
        return checkpoint;
      };
      const Model saved = divided_model(ranks, round_robin), restored = divided_model(ranks);
      saved.network->run(20);
      Checkpoint checkpoint = ignoring(saved);
      checkpoint.extra("writer", [&] { return Value(ranks->rank()); }, {}).save(file_);
      EXPECT_EQ(read_value(file_).at("extra").at("writer").as<int64_t>(), 0);

      MemoryStore memory;
      const Model early = undivided_model(20), reference = undivided_model(31);
      ignoring(early).save("x", memory);
      ignoring(reference).load("x", memory);
      EXPECT_EQ(read_merged(file_).tensors().size(), read_value("x", memory).tensors().size());
      restored.network->run(31);
      EXPECT_ERROR(restored.checkpoint().load(file_), FileError, "the two sets must match");
      ignoring(restored).load(file_);
      EXPECT_EQ(digests(restored), digests(reference));
    }

    // What is kept of a sparse connection, or by its rule, is found again through its wiring.
    const Model model = divided_model(ranks);
    model.network->run(20);
    for (const std::string name : {"loop.offsets", "loop.targets", "loop.delay", "loop"}) {
      EXPECT_ERROR(model.checkpoint().ignore(name).save(file_), Error, "cannot ignore 'loop.");
    }
  });
}

TEST_F(Sharded, ExtraStateReachesEveryRankAndARefusalByOneChangesNothing) {
  on_ranks(2, [&] {
    const Ranks ranks = Communicator::world();
    const Model model = divided_model(ranks);
    int64_t episodes = 3 + ranks->rank();
    bool refuse = ranks->rank() == 1;
    Checkpoint checkpoint = model.checkpoint();
    checkpoint.extra(
        "episodes", [&] { return Value(episodes); },
        [&](const Value& saved) {
          if (std::exchange(refuse, false)) throw Error("not now");
          episodes = saved.as<int64_t>();
        });
    model.network->run(20);
    checkpoint.save(file_);
    model.network->run(11);
    EXPECT_ERROR(checkpoint.load(file_), Error, "rank 1: not now");
    expect_alike(model, undivided_model(31));

    episodes = 0;
    checkpoint.load(file_);
    EXPECT_EQ(episodes, 3);
    expect_alike(model, undivided_model(20));
  });
}

// Keeps files in another folder, and calls `before` with a file's name ahead of each write.
struct Elsewhere : FileStore {
  struct Watched : Writer {
    void write(std::string_view bytes) override {
      before();
      file->write(bytes);
    }
    void commit() override { file->commit(); }

    std::unique_ptr<Writer> file;
    std::function<void()> before;
  };

  explicit Elsewhere(fs::path folder) : root(std::move(folder)) {}
  Bytes open(const fs::path& path) override { return FileStore::open(root / path.relative_path()); }
  std::unique_ptr<Writer> create(const fs::path& path) override {
    auto writer = std::make_unique<Watched>();
    writer->file = FileStore::create(root / path.relative_path());
    writer->before = [this, path] { before(path); };
    return writer;
  }

  fs::path root;
  std::function<void(const fs::path&)> before = [](const fs::path& /*file*/) {};
};

TEST_F(Sharded, AStoreOfTheUsersTakesEveryFile) {
  on_ranks(3, [&] {
    const Ranks ranks = Communicator::world();
    Elsewhere store(folder_ / "elsewhere");
    const Model model = divided_model(ranks);
    model.network->run(20);
    model.checkpoint().save(file_);
    model.network->run(11);
    model.checkpoint().save(file_, store);

    model.network->run(5);
    store.before = [&](const fs::path& /*file*/) {
      if (ranks->rank() == 2) throw RunError("the quota is used up");
    };
    EXPECT_ERROR(model.checkpoint().save(file_, store), RunError, "rank 2: the quota is used up");

    const Model restored = divided_model(split_world(ranks->rank() / 2), round_robin);
    restored.checkpoint().load(file_, store);
    expect_alike(restored, undivided_model(31));
    restored.checkpoint().load(file_);  // the file of the same name on the disk is another
    expect_alike(restored, undivided_model(20));

    MemoryStore unshared;
    model.checkpoint().save("x", unshared);
    EXPECT_ERROR(model.checkpoint().load("x", unshared), FileError, "rank 1: x: no such file");
  });
}

// In its second save, a rank is killed after it has begun to write a file in `place`.
void Sharded::expect_to_survive_kill(int victim, const fs::path& place) const {
  const Outcome outcome = launch(2, [&] {
    const Ranks ranks = Communicator::world();
    const Model model = divided_model(ranks);
    model.network->run(20);
    model.checkpoint().save(file_);
    model.network->run(11);
    Elsewhere store("/");
    store.before = [&, writes = 0](const fs::path& file) mutable {
      if (ranks->rank() == victim && file.parent_path() == place && ++writes == 5)
        kill(getpid(), SIGKILL);
    };
    model.checkpoint().save(file_, store);
  });
  ASSERT_EQ(outcome.status, 128 + SIGKILL) << outcome.out << outcome.err;
  const auto is_partial = [](const fs::path& file) { return file.extension() == ".partial"; };
  EXPECT_TRUE(std::any_of(fs::recursive_directory_iterator(folder_), {}, is_partial));
  const Model restored = load_checkpoint(file_);
  expect_alike(restored, undivided_model(20));
  restored.checkpoint().save(file_);
  EXPECT_EQ(std::distance(fs::recursive_directory_iterator(folder_), {}), 1) << "remains are left";
}

TEST_F(Sharded, ARankKilledInItsShardLeavesTheLastCheckpoint) {
  expect_to_survive_kill(1, folder_ / "x.pt.shards");
}

TEST_F(Sharded, ARankKilledInTheManifestLeavesTheLastCheckpoint) {
  expect_to_survive_kill(0, folder_);
}

}  // namespace
}  // namespace snn::test

#else

TEST(Sharded, NeedsMpi) { GTEST_SKIP() << "built without MPI"; }

#endif

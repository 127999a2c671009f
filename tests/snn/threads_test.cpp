#include <ATen/Parallel.h>
#include <sched.h>
#include <torch/types.h>

#include <condition_variable>
#include <mutex>
#include <set>
#include <thread>

#include "shares.h"
#include "snn/snn.h"
#include "support.h"
#include "threads.h"

namespace snn::test {
namespace {

// Fails when OpenMP is off, or when our code and LibTorch use different runtimes.
TEST(Threads, OneSettingGovernsLibTorchAndOurLoops) {
  const int before = at::get_num_threads();
  for (const int threads : {3, 1, 2}) {
    at::set_num_threads(threads);
    std::set<std::thread::id> seen;
    std::mutex mutex;
    at::parallel_for(0, 12, 1, [&](int64_t, int64_t) {
      const std::lock_guard lock(mutex);
      seen.insert(std::this_thread::get_id());
      EXPECT_EQ(at::in_parallel_region(), threads > 1);
    });
    EXPECT_EQ(std::ssize(seen), threads);
  }
  at::set_num_threads(before);
}

// Notes the threads that LibTorch would use in its forward and backward steps.
struct ThreadWitness : Module {
  std::vector<int> seen;

  void process(Ports inputs, SignalPtr& output) override {
    seen.push_back(at::get_num_threads());
    output->assign(inputs[0]->tensor());
    record(inputs[0], output, [this](const Tensor& g) {
      seen.push_back(at::get_num_threads());
      return g;
    });
  }
};

TEST(Threads, ANetworkHasItsOwnNumber) {
  const OnThreads team(4);
  const auto witness = std::make_shared<ThreadWitness>();
  Sequential net(Linear(2, 2), witness);
  BPTT bptt(net);
  for (const int64_t threads : {1, 3, 9, 0}) {
    set_threads(*net, threads);
    bptt.backward(net->run(torch::ones({2, 1, 2})));
    EXPECT_EQ(at::get_num_threads(), 4);
  }
  EXPECT_THAT(witness->seen, testing::ElementsAre(1, 1, 3, 3, 4, 4, 4, 4));
  EXPECT_ERROR(set_threads(*net, -1), OptionError, "threads");

  LIF cells(2);
  set_threads(*cells, 2);
  EXPECT_EQ(cells->clone()->as<Module>()->threads(), 2);
}

TEST(Threads, APinnedThreadWorksAlone) {
  const OnThreads team(2);
  std::thread([] {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    ASSERT_EQ(sched_setaffinity(0, sizeof one, &one), 0);
    const auto witness = std::make_shared<ThreadWitness>();
    witness->forward(torch::ones({1, 2}));
    EXPECT_EQ(at::get_num_threads(), 2);
    EXPECT_THAT(witness->seen, testing::ElementsAre(1));
  }).join();
}

TEST(Threads, AShareIsTakenInHalvesFromBothEnds) {
  cpu::Share share;
  share.assign(100, 132, 1);
  std::vector<std::pair<int64_t, int64_t>> parts;
  for (bool own = true; const auto part = share.take(own); own = !own) parts.push_back(*part);
  const decltype(parts) halves{{100, 116}, {124, 132}, {116, 120}, {122, 124}, {120, 122}};
  EXPECT_EQ(parts, halves);

  share.assign(0, 5, 8);
  EXPECT_EQ(share.take(false), (std::pair<int64_t, int64_t>(0, 5)));
  share.assign(3, 3, 1);
  EXPECT_FALSE(share.take(true));
}

// The thread that has the first item stays on it until all other parts are done.
TEST(Threads, OthersFinishTheShareOfOneThatIsHeldUp) {
  std::thread([] {
    const OnThreads team(3);
    std::vector<int> visits(96);
    int64_t done = 0;
    std::mutex mutex;
    std::condition_variable progress;
    cpu::share_work(96, 1, [&](int64_t begin, int64_t end) {
      std::unique_lock lock(mutex);
      for (int64_t k = begin; k < end; ++k) ++visits[k];
      done += end - begin;
      progress.notify_all();
      if (begin > 0) return;
      EXPECT_LE(end, 16);
      EXPECT_TRUE(progress.wait_for(lock, std::chrono::minutes(1), [&] { return done == 96; }));
    });
    EXPECT_THAT(visits, testing::Each(1));
  }).join();
}

TEST(Threads, TheTightestQuotaOfTheControlGroupsCounts) {
  const TempDir second, first;
  EXPECT_EQ(cpu::cpu_quota(second.path()), INT64_MAX);
  second.write("proc/self/cgroup", "0::/pod/box\n");
  second.write("sys/fs/cgroup/pod/box/cpu.max", "max 100000\n");
  EXPECT_EQ(cpu::cpu_quota(second.path()), INT64_MAX);
  second.write("sys/fs/cgroup/pod/cpu.max", "250000 100000\n");
  EXPECT_EQ(cpu::cpu_quota(second.path()), 3);

  // Inside a container, its own group is the root.
  first.write("proc/self/cgroup", "5:memory:/docker/a\n4:cpu,cpuacct:/docker/a\n");
  first.write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us", "100000\n");
  first.write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "-1\n");
  EXPECT_EQ(cpu::cpu_quota(first.path()), INT64_MAX);
  first.write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "200000\n");
  EXPECT_EQ(cpu::cpu_quota(first.path()), 2);
}

// On a simulated clock: jobs of 100 µs for each of four threads. With all four, one of them is
// off its core for `stall` seconds after every 30 jobs. Returns the share of jobs on all four.
double share_on_all_threads(cpu::Contention& contention, double& now, double stall) {
  double jobs = 0, on_all = 0;
  for (const double end = now + 10; now < end; ++jobs) {
    const int64_t threads = contention.threads(4, now);
    EXPECT_GE(threads, 3);
    on_all += threads == 4;
    const double lost = threads == 4 && std::fmod(on_all, 30) == 0 ? stall : 0;
    now += 400e-6 / static_cast<double>(threads) + lost;
    contention.note(threads, lost, now);
  }
  return on_all / jobs;
}

TEST(Threads, OneThatKeepsLosingItsCoreRestsUntilThatEnds) {
  cpu::Contention contention;
  double now = 100;
  EXPECT_EQ(share_on_all_threads(contention, now, 0.4e-3), 1);
  EXPECT_LT(share_on_all_threads(contention, now, 3e-3), 0.05);
  EXPECT_GT(share_on_all_threads(contention, now, 0), 0.8);
  contention.note(4, 60, now += 60);  // the process was stopped
  EXPECT_EQ(contention.threads(4, now), 4);
}

TEST(Threads, ShortCallsGoWhereTheyAreFaster) {
  cpu::SharingTrial trial;
  const auto share_alone = [&](double alone, double shared) {
    double count = 0;
    for (int call = 0; call < 40'000; ++call) {
      count += trial.alone();
      trial.note(trial.alone() ? alone : shared);
    }
    return count / 40'000;
  };
  EXPECT_LT(share_alone(150e-6, 100e-6), 0.01);
  EXPECT_GT(share_alone(150e-6, 200e-6), 0.9);
  EXPECT_LT(share_alone(150e-6, 100e-6), 0.1);
  EXPECT_EQ(share_alone(50e-3, 5e-3), 0);  // a trial would cost too much
}

}  // namespace
}  // namespace snn::test

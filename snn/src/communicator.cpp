#include "snn/core/communicator.h"

#include <torch/types.h>

#include <cstdlib>
#include <cstring>
#include <iostream>
#include <numeric>
#include <thread>

#ifdef SNN_WITH_MPI
#include <mpi.h>
#endif

namespace snn {
namespace {

// How many processes a launcher says that it started, and the variable in which it says so.
struct Launch {
  int processes = 1;
  const char* variable = "";
};

Launch launch() {
  for (const char* name : {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"}) {
    if (const char* value = std::getenv(name))
      return {static_cast<int>(std::strtol(value, nullptr, 10)), name};
  }
  return {};
}

template <class Base>
struct SharedError : Base, Together {
  explicit SharedError(const std::string& message) : Base(message) {}
};

}  // namespace

Communicator::Communicator() = default;

std::shared_ptr<Communicator> Communicator::single() {
  return std::shared_ptr<Communicator>(new Communicator);
}

#ifdef SNN_WITH_MPI

namespace {

// What a rank that is ending its program answers to a roll call.
constexpr int kLeaving = -1;
// How long a rank that has failed waits for the others to say why, and to end by themselves.
constexpr auto kGrace = std::chrono::seconds(10);

// A rank that fails must not wait for ever in MPI_Finalize, whatever the others are waiting in.
void limit_wait_after_failure(int status, void* rank) {
  if (status == 0) return;
  std::thread([status, own = *static_cast<int*>(rank)] {
    std::this_thread::sleep_for(kGrace);
    std::cerr << concat("snn: rank ", own, " ended with status ", status, ", so the job ends\n");
    std::_Exit(status);
  }).detach();
}

}  // namespace

struct Communicator::Handle {
  MPI_Comm ranks = MPI_COMM_NULL;
  int rank = 0;
  std::vector<int> answers;  // of each rank, to the last roll call
  bool finalise = false;

  // Every collective call starts with this, and so does the end of the program. A rank that leaves
  // early is then noticed, where MPI alone would wait for ever.
  void roll_call(int answer) {
    MPI_Allgather(&answer, 1, MPI_INT, answers.data(), 1, MPI_INT, ranks);
    const auto leaving = std::ranges::count(answers, kLeaving);
    if (leaving == 0 || leaving == std::ssize(answers)) return;
    const auto first = std::ranges::find(answers, kLeaving) - answers.begin();
    if (rank != first) std::this_thread::sleep_for(kGrace);  // one message is enough
    std::cerr << concat("snn: rank ", first, " ended while others still needed it; every rank ",
                        "must make the same collective calls\n");
    MPI_Abort(ranks, 1);
  }
};

std::shared_ptr<Communicator> Communicator::world() {
  static const Launch launched = launch();
  static const auto all = [] {
    int ready = 0, provided = 0;
    MPI_Initialized(&ready);
    if (!ready && launched.processes <= 1) return single();
    if (!ready) MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &provided);
    auto communicator = from_mpi<MPI_Comm>(MPI_COMM_WORLD);
    communicator->handle_->finalise = !ready;
    return communicator;
  }();
  if (!all->handle_ || !all->handle_->finalise) return all;
  // Registered after `all` is built, so that it runs before `all` is destroyed.
  [[maybe_unused]] static const int registered = on_exit(limit_wait_after_failure, &all->rank_);
  if (all->size() != launched.processes) {
    throw Error("the launcher started ", launched.processes, " processes (", launched.variable,
                "), but MPI joined ", all->size(),
                "; use this MPI's own mpirun or srun --mpi=pmix, ",
                "or unset that variable to run each process alone");
  }
  return all;
}

std::shared_ptr<Communicator> Communicator::adopt(const void* communicator, size_t size) {
  int ready = 0;
  MPI_Initialized(&ready);
  if (!ready || size != sizeof(MPI_Comm)) {
    throw Error("from_mpi needs an MPI_Comm of the MPI that snn was built with, after MPI_Init");
  }
  auto result = single();
  result->handle_ = std::make_unique<Handle>();
  MPI_Comm& ranks = result->handle_->ranks;
  MPI_Comm_dup(*static_cast<const MPI_Comm*>(communicator), &ranks);
  MPI_Comm_rank(ranks, &result->rank_);
  MPI_Comm_size(ranks, &result->size_);
  result->handle_->rank = result->rank_;
  result->handle_->answers.resize(result->size_);
  MPI_Comm machine = MPI_COMM_NULL;
  MPI_Comm_split_type(ranks, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &machine);
  MPI_Comm_rank(machine, &result->local_rank_);
  MPI_Comm_size(machine, &result->local_size_);
  MPI_Comm_free(&machine);
  return result;
}

Communicator::~Communicator() {
  int finished = 0;
  if (!handle_ || (MPI_Finalized(&finished), finished)) return;
  if (handle_->finalise) handle_->roll_call(kLeaving);
  MPI_Comm_free(&handle_->ranks);
  if (handle_->finalise) MPI_Finalize();
}

#else

struct Communicator::Handle {};
Communicator::~Communicator() = default;

std::shared_ptr<Communicator> Communicator::world() {
  static const auto all = launch().processes <= 1 ? single() : adopt(nullptr, 0);
  return all;
}

std::shared_ptr<Communicator> Communicator::adopt(const void* /*communicator*/, size_t /*size*/) {
  throw Error("this build of snn has no MPI; install Open MPI and build again, or run one process");
}

#endif

void Communicator::gather(std::span<const int32_t> own, std::vector<int32_t>& all,
                          std::vector<int>& starts) const {
  const auto count = static_cast<int>(own.size());
  starts.assign(size_ + 1, 0);
  if (size_ == 1) {
    starts[1] = count;
    return all.assign(own.begin(), own.end());
  }
#ifdef SNN_WITH_MPI
  handle_->roll_call(count);
  const std::vector<int>& counts = handle_->answers;
  std::partial_sum(counts.begin(), counts.end(), starts.begin() + 1);
  all.resize(starts.back());
  MPI_Allgatherv(own.data(), count, MPI_INT32_T, all.data(), counts.data(), starts.data(),
                 MPI_INT32_T, handle_->ranks);
#endif
}

std::vector<std::string> Communicator::gather(const std::string& own) const {
  std::vector<int32_t> words(1 + (own.size() + 3) / 4), all;
  words[0] = static_cast<int32_t>(own.size());
  std::memcpy(words.data() + 1, own.data(), own.size());
  std::vector<int> starts;
  gather(words, all, starts);
  std::vector<std::string> texts;
  texts.reserve(size_);
  for (int r = 0; r < size_; ++r) {
    texts.emplace_back(reinterpret_cast<const char*>(all.data() + starts[r] + 1), all[starts[r]]);
  }
  return texts;
}

void Communicator::sum(const Tensor& values) const {
  const auto type = values.scalar_type();
  if (type != at::kFloat && type != at::kDouble && type != at::kLong) {
    throw Error("ranks can sum float32, float64 and int64, not ", type);
  }
#ifdef SNN_WITH_MPI
  if (size_ == 1) return;
  handle_->roll_call(0);
  // Every rank holds the same strides, so dense memory is summed as it lies.
  const bool in_place = values.is_cpu() && values.is_non_overlapping_and_dense();
  const Tensor host = in_place ? values : values.cpu().contiguous();
  constexpr int64_t kMost = 1 << 28;
  for (int64_t at = 0; at < host.numel(); at += kMost) {
    MPI_Allreduce(MPI_IN_PLACE,
                  static_cast<char*>(host.mutable_data_ptr()) + at * host.element_size(),
                  static_cast<int>(std::min(kMost, host.numel() - at)),
                  type == at::kFloat    ? MPI_FLOAT
                  : type == at::kDouble ? MPI_DOUBLE
                                        : MPI_INT64_T,
                  MPI_SUM, handle_->ranks);
  }
  if (!in_place) values.copy_(host);
#endif
}

int64_t Communicator::sum(int64_t value) const {
  sum(at::from_blob(&value, {1}, at::kLong));
  return value;
}

void Communicator::together(const std::function<void()>& work) const {
  if (size_ == 1) return work();
  std::string problem;  // its first letter is the kind of error
  try {
    work();
  } catch (const std::exception& error) {
    const bool input = dynamic_cast<const Error*>(&error) && !dynamic_cast<const RunError*>(&error);
    problem = concat(dynamic_cast<const FileError*>(&error) ? 'f'
                     : input                                ? 'i'
                                                            : 'r',
                     error.what());
  }
  const auto problems = gather(problem);
  const auto first = std::ranges::find_if(problems, [](const auto& text) { return !text.empty(); });
  if (first == problems.end()) return;
  const bool all = std::ranges::count(problems, *first) == size_;
  const auto message =
      all ? first->substr(1) : concat("rank ", first - problems.begin(), ": ", first->substr(1));
  if (first->front() == 'f') throw SharedError<FileError>(message);
  if (first->front() == 'i') throw SharedError<Error>(message);
  throw SharedError<RunError>(message);
}

void Communicator::abort(int status) const {
#ifdef SNN_WITH_MPI
  if (handle_) MPI_Abort(handle_->ranks, status);
#endif
  std::_Exit(status);
}

}  // namespace snn

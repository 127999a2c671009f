// Which synapses a `Sparse` or a `OneToOne` has. Each target draws its own from random numbers that
// are addressed by its id, so threads and processes cannot change them.
#include <numeric>
#include <unordered_set>

#include "cpu/poisson.h"
#include "internals.h"
#include "late_wiring.h"
#include "snn/modules/sparse.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// The random numbers at one address, one after another.
class UniformNumbers {
 public:
  UniformNumbers(Random random, int64_t sample, int64_t neuron)
      : random_(random), sample_(sample), neuron_(neuron) {}

  uint32_t word() {
    if (used_ % 4 == 0) bits_ = random_.bits(sample_, neuron_, used_ / 4);
    return bits_.word[used_++ % 4];
  }
  double next() { return (word() + 0.5) * 0x1p-32; }
  int64_t below(int64_t limit) { return static_cast<int64_t>(next() * static_cast<double>(limit)); }

 private:
  Random random_;
  int64_t sample_, neuron_, used_ = 0;
  RandomBits bits_{};
};

// The sources that each target may draw from: a range, perhaps without the target itself.
struct Candidates {
  int64_t first, size;
  bool autapses;

  bool skips(int64_t target) const { return !autapses && target >= first && target < first + size; }
  int64_t count(int64_t target) const { return size - (skips(target) ? 1 : 0); }
  int64_t source(int64_t target, int64_t candidate) const {
    return first + candidate + (skips(target) && first + candidate >= target ? 1 : 0);
  }
};

// How many of `total` synapses each target gets, if each picks one of the allowed pairs.
// Independent Poisson numbers are multinomial given their sum. So most synapses are dealt out that
// way, at a cost that follows the targets, and only the last few one by one.
std::vector<int64_t> deal_out(int64_t total, int64_t targets, const Candidates& from,
                              Random random) {
  double pairs = 0;
  for (int64_t target = 0; target < targets; ++target)
    pairs += static_cast<double>(from.count(target));
  const double most = static_cast<double>(total) - 6 * std::sqrt(static_cast<double>(total));
  const double per_pair = most > 0 ? most / pairs : 0;
  const cpu::PoissonTable full(per_pair * static_cast<double>(from.size)),
      less_one(per_pair * static_cast<double>(from.size - 1));
  UniformNumbers uniform(random, 1, 0);
  std::vector<int64_t> degrees(targets);
  int64_t dealt = total + 1;
  while (dealt > total) {
    for (int64_t target = 0; target < targets; ++target)
      degrees[target] = (from.skips(target) ? less_one : full)(uniform.word());
    dealt = std::accumulate(degrees.begin(), degrees.end(), int64_t{0});
  }
  while (dealt < total) {
    const int64_t target = uniform.below(targets);
    if (uniform.below(from.size) >= from.count(target)) continue;
    ++degrees[target];
    ++dealt;
  }
  return degrees;
}

// Which of some candidates have been chosen. Marks are quicker than a hash set, but take a byte for
// each candidate.
class Chosen {
 public:
  void clear(int64_t candidates) {
    for (const int64_t candidate : marked_) marks_[candidate] = 0;
    marked_.clear();
    set_.clear();
    marks_.resize(candidates <= 1 << 22 ? candidates : 0);
  }
  // Returns whether it is new.
  bool insert(int64_t candidate) {
    if (marks_.empty()) return set_.insert(candidate).second;
    marked_.push_back(candidate);
    return std::exchange(marks_[candidate], 1) == 0;
  }

 private:
  std::vector<uint8_t> marks_;
  std::vector<int64_t> marked_;
  std::unordered_set<int64_t> set_;
};

}  // namespace

SparseImpl::SparseImpl(const SparseOptions& given) : Configured(given) {
  unwired_ = take_late_wiring();
  add_short_term(options.short_term());
  if (options.shared_weight() && !(options.weight() && options.weight()->is_scalar()))
    throw OptionError({"shared_weight"}, "needs the option weight, as one number");
  define(options.settings());
}

void SparseImpl::join(bool to_itself) {
  if (to_itself || options.synapses()) return;
  if (!options.autapses()) {
    warn_once(
        "autapses: false leaves out the synapses from i to i between two populations too; for "
        "NEST's rule, give allow_autapses: false instead");
  }
  if (options.allow_autapses()) return;
  if (version_of(weight) != wired_version_ && !unwired_) {
    throw OptionError({"allow_autapses"},
                      "would wire it anew between two populations, and lose "
                      "its changed weights; connect it first, or leave the option out");
  }
  apply_changes();
  options.allow_autapses(true);
  Internals::accept_options(*this);
  rewire();
}

void SparseImpl::wire() {
  const int ways = options.probability().has_value() + options.in_degree().has_value() +
                   options.total().has_value() + options.synapses().has_value();
  if (ways != 1)
    throw OptionError({}, "give exactly one of probability, in_degree, total and synapses");
  options.synapses() ? wire_listed() : wire_drawn();
}

void SparseImpl::wire_listed() {
  const int64_t in = options.in_features(), out = options.out_features();
  const Tensor& given = options.synapses()->tensor();
  if (given.numel() && (given.dim() != 2 || given.size(1) != 2)) {
    throw OptionError({"synapses"}, concat("expected [source, target] pairs, got ", given.sizes()));
  }
  const int64_t count = given.numel() / 2;
  const auto* pairs = given.const_data_ptr<double>();
  std::vector<int64_t> starts(out + 2), by_target(count);
  for (int64_t s = 0; s < count; ++s) {
    const double* pair = pairs + 2 * s;
    const auto within_range = [](double id, int64_t size) {
      return id >= 0 && id < static_cast<double>(size) && id == std::floor(id);
    };
    if (!within_range(pair[0], in) || !within_range(pair[1], out)) {
      throw OptionError({"synapses", std::to_string(s)},
                        concat("[", pair[0], ", ", pair[1], "] is no pair of one of ", in,
                               " sources and one of ", out, " targets"));
    }
    ++starts[static_cast<int64_t>(pair[1]) + 2];
  }
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (int64_t s = 0; s < count; ++s)
    by_target[starts[static_cast<int64_t>(pairs[2 * s + 1]) + 1]++] = s;
  const auto synapses = static_cast<double>(count);
  begin_wiring(count, synapses / static_cast<double>(out), synapses / static_cast<double>(in));
  listed_ |= unwired_;
  wire_sparse(in, out, synapses, [&](int64_t target, auto& list) {
    for (int64_t k = starts[target]; k < starts[target + 1]; ++k)
      list.push_back({static_cast<int64_t>(pairs[2 * by_target[k]]), by_target[k]});
  });
}

void SparseImpl::wire_drawn() {
  const int64_t in = options.in_features(), out = options.out_features();
  const Shape range = options.source_range().value_or(Shape{0, in});
  if (range.size() != 2 || range[0] >= range[1] || range[1] > in) {
    throw OptionError({"source_range"}, concat("expected [begin, end) within 0 to ", in));
  }
  const Candidates from{range[0], range[1] - range[0],
                        options.autapses() && options.allow_autapses()};
  const int64_t degree = options.in_degree().value_or(0);
  // Until it is wired, it may still turn out to join two populations.
  const bool skips = !from.autapses && !(unwired_ && options.autapses());
  if (degree > from.size - (skips ? 1 : 0)) {
    throw OptionError({"in_degree"},
                      concat(degree, " is more than the sources that a target can have"));
  }
  const auto pairs = static_cast<double>(from.size * out);
  const double p = options.total() ? static_cast<double>(*options.total()) / pairs
                                   : options.probability().value_or(static_cast<double>(degree) /
                                                                    static_cast<double>(from.size));
  begin_wiring({}, p * static_cast<double>(from.size), p * static_cast<double>(out));

  const Random random = wiring().fork(1);
  std::vector<int64_t> degrees;
  std::once_flag dealt;
  if (options.total() && *options.total() > 0 && from.size == 1 && out == 1 && skips &&
      from.first == 0)
    throw OptionError({"total"}, "there is no pair that is no autapse");
  const double log_miss = std::log1p(-std::min(p, 1.0));
  const auto afferents = [&](int64_t target, std::vector<Afferent>& list) {
    const int64_t candidates = from.count(target);
    UniformNumbers uniform(random, 0, target);
    const auto add = [&](int64_t candidate) {
      const int64_t source = from.source(target, candidate);
      list.push_back({source, source});
    };
    if (options.total()) {
      std::call_once(dealt, [&] { degrees = deal_out(*options.total(), out, from, random); });
      for (int64_t k = 0; k < degrees[target]; ++k) add(uniform.below(candidates));
    } else if (options.in_degree()) {  // Floyd's sampling without replacement
      thread_local Chosen chosen;
      chosen.clear(from.size);
      for (int64_t limit = candidates - degree; limit < candidates; ++limit) {
        const int64_t pick = uniform.below(limit + 1);
        const bool fresh = chosen.insert(pick);
        if (!fresh) chosen.insert(limit);
        add(fresh ? pick : limit);
      }
    } else {  // the gaps between Bernoulli hits are geometric, so the cost follows the synapses
      for (double at = 0; p > 0; ++at) {
        at += std::floor(std::log(uniform.next()) / log_miss);
        if (at >= static_cast<double>(candidates)) break;
        add(static_cast<int64_t>(at));
      }
    }
  };
  wire_sparse(in, out, p * pairs, afferents,
              {.in_parallel = true, .repeats = options.total().has_value()});
}

OneToOneImpl::OneToOneImpl(const OneToOneOptions& given) : Configured(given) {
  add_short_term(options.short_term());
  define(options.settings());
}

void OneToOneImpl::wire() {
  const int64_t size = options.features();
  begin_wiring(size, 1, 1);
  const auto own = [](int64_t target, auto& list) { list.push_back({target, target}); };
  wire_sparse(size, size, static_cast<double>(size), own, {.in_parallel = true});
}

SNN_REGISTER(module_types(), SparseImpl, "Sparse", "a connection that stores only its synapses",
             R"({"in_features": 6, "out_features": 5, "probability": 0.5, "max_delay": 3})");
SNN_REGISTER(module_types(), OneToOneImpl, "OneToOne", "source i to target i",
             R"({"features": 6})");

}  // namespace snn

#include "data/selection.h"

#include <set>

#include "data/sample_source.h"

namespace snn {
namespace {

class Joined : public Dataset {
 public:
  Joined(DatasetPtr first, DatasetPtr second)
      : first_(std::move(first)), second_(std::move(second)) {
    classes_ = first_->classes();
    task_ = first_->task();
    for (const DatasetPtr& part : {first_, second_}) {
      for (int64_t i = 0; i < part->size(); ++i) labels_.push_back(part->label(i));
    }
    const auto& others = second_->classes();
    const auto [own, other] = std::ranges::mismatch(classes_, others);
    if (own != classes_.end() && other != others.end())
      throw Error("the training and test data name their classes differently; make them agree");
    classes_.insert(classes_.end(), other, others.end());
  }
  Sample get(int64_t index) const override {
    return index < first_->size() ? first_->get(index) : second_->get(index - first_->size());
  }
  std::string origin(int64_t index) const override {
    return index < first_->size() ? first_->origin(index) : second_->origin(index - first_->size());
  }

 private:
  DatasetPtr first_, second_;
};

}  // namespace

std::pair<DatasetPtr, DatasetPtr> cross_validation(const DatasetPtr& first,
                                                   const DatasetPtr& second, int64_t fold,
                                                   int64_t folds) {
  const auto* own = dynamic_cast<const SourceSplit*>(first.get());
  if (own && (own->source()->chronological || !own->source()->groups.empty())) {
    throw Error(
        "folds would part samples of one group, or mix earlier with later ones; choose the ",
        "test data of each round in the format instead, as with test_groups");
  }
  const auto all = std::make_shared<Joined>(first, second);
  if (folds > all->size()) throw Error("there are only ", all->size(), " samples; use fewer folds");
  auto order = shuffled(all->size(), Random{0}, 1);
  std::ranges::stable_sort(order, {}, [&](int64_t i) { return all->label(i); });
  std::vector<bool> tested(order.size());
  for (int64_t k = fold; k < all->size(); k += folds) tested[order[k]] = true;
  return {marked(all, tested, false), marked(all, tested, true)};
}

void expect_classes(const Dataset& samples, const std::vector<std::string>& names) {
  if (!has_sample_classes(samples)) throw Error("needs data with one class for each sample");
  if (names.empty()) throw Error("names no class; leave it out to keep them all");
  std::set<std::string> seen;
  for (const std::string& name : names) {
    if (!std::ranges::count(samples.classes(), name))
      throw Error("the data has no class '", name, "'", suggest(name, samples.classes()));
    if (!seen.insert(name).second) throw Error("names the class '", name, "' twice");
  }
}

DatasetPtr of_classes(const DatasetPtr& all, const std::vector<std::string>& wanted,
                      const std::vector<std::string>& classes) {
  const std::set<std::string_view> kept(wanted.begin(), wanted.end());
  std::vector<bool> marks(all->size());
  for (int64_t i = 0; i < all->size(); ++i)
    marks[i] = kept.contains(all->classes().at(all->label(i)));
  return marked(all, marks, true, &classes);
}

DatasetPtr few_of_each_class(const DatasetPtr& all, int64_t count, Random random) {
  if (!has_sample_classes(*all)) throw Error("needs data with one class for each sample");
  std::vector<bool> marks(all->size());
  std::map<int64_t, int64_t> taken;
  for (const int64_t i : shuffled(all->size(), random, 2))
    marks[i] = taken[all->label(i)]++ < count;
  return marked(all, marks, true);
}

}  // namespace snn

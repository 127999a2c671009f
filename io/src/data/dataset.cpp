#include "snn/io/dataset.h"

#include <torch/types.h>

#include <numeric>

#include "data/sample_source.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

class Subset : public Dataset {
 public:
  Subset(DatasetPtr all, const std::vector<bool>& marks, bool wanted,
         const std::vector<std::string>* classes)
      : all_(std::move(all)) {
    classes_ = classes ? *classes : all_->classes();
    task_ = all_->task();
    std::map<std::string_view, int64_t> places;
    for (int64_t k = 0; classes && k < std::ssize(classes_); ++k) places.emplace(classes_[k], k);
    for (int64_t i = 0; i < all_->size(); ++i) {
      if (marks[i] != wanted) continue;
      indices_.push_back(i);
      labels_.push_back(classes ? places.at(all_->classes()[all_->label(i)]) : all_->label(i));
    }
  }
  Sample get(int64_t index) const override { return all_->get(indices_.at(index)); }
  std::string origin(int64_t index) const override { return all_->origin(indices_.at(index)); }
  const Dataset& all() const { return *all_; }

 private:
  DatasetPtr all_;
  std::vector<int64_t> indices_;
};

class TensorDataset : public Dataset {
 public:
  TensorDataset(const Tensor& values, const Tensor& labels, bool timed)
      : values_(values.to(at::kCPU, values.dtype() == at::kByte ? at::kByte : at::kFloat)),
        timed_(timed) {
    if (values.dim() < (timed ? 3 : 2) || labels.sizes() != values.sizes().slice(0, 1)) {
      throw ShapeError("expected samples [N, ", timed ? "T, " : "", "...] and labels [N], got ",
                       values.sizes(), " and ", labels.sizes());
    }
    labels_ = to_labels(Value(labels).as<Array>().to_doubles());
    number_classes();
  }
  Sample get(int64_t index) const override { return {nullptr, values_[index], timed_}; }

 private:
  Tensor values_;
  bool timed_;
};

class SampleList : public Dataset {
 public:
  SampleList(std::vector<Sample> samples, std::vector<int64_t> labels)
      : samples_(std::move(samples)) {
    const auto task_of = [](const Sample& sample) {
      const bool per_step = sample.step_targets.defined();
      return std::pair(per_step ? sample.step_targets.is_floating_point() : sample.target.defined(),
                       per_step);
    };
    if (!samples_.empty()) std::tie(task_.numbers, task_.per_step) = task_of(samples_[0]);
    if (labels.size() != (has_sample_classes(*this) ? samples_.size() : 0)) {
      throw ShapeError("there are ", samples_.size(), " samples and ", labels.size(),
                       " labels; give each sample either a label or targets");
    }
    labels_ = to_labels({labels.begin(), labels.end()});
    labels_.resize(samples_.size());
    int64_t classes = 0;
    for (int64_t i = 0; i < size(); ++i) {
      Sample& sample = samples_[i];
      if (task_of(sample) != task_of(samples_[0])) {
        throw Error("sample ", i, " has another kind of target than the first; give all the same");
      }
      if (sample.values.defined())
        sample.values =
            sample.values.to(at::kCPU, sample.values.dtype() == at::kByte ? at::kByte : at::kFloat);
      if (!task_.per_step || task_.numbers || sample.step_targets.numel() == 0) continue;
      const Tensor counted =
          sample.mask.defined() ? sample.step_targets * sample.mask.ne(0) : sample.step_targets;
      classes = std::max(classes, to_labels({counted.max().item<double>()})[0] + 1);
    }
    if (!task_.numbers) number_classes(classes);
  }
  Sample get(int64_t index) const override { return samples_.at(index); }

 private:
  std::vector<Sample> samples_;
};

}  // namespace

DatasetPtr marked(const DatasetPtr& all, const std::vector<bool>& marks, bool wanted,
                  const std::vector<std::string>* classes) {
  return std::make_shared<Subset>(all, marks, wanted, classes);
}

const Dataset& whole_of(const Dataset& samples) {
  const auto* part = dynamic_cast<const Subset*>(&samples);
  return part ? whole_of(part->all()) : samples;
}

DatasetPtr sample_dataset(std::vector<Sample> samples, std::vector<int64_t> labels) {
  return std::make_shared<SampleList>(std::move(samples), std::move(labels));
}

void Dataset::number_classes(int64_t count) {
  for (const int64_t label : labels_) count = std::max(count, label + 1);
  while (std::ssize(classes_) < count) classes_.push_back(std::to_string(classes_.size()));
}

Registry<Dataset, const fs::path&, Split>& dataset_types() {
  static Registry<Dataset, const fs::path&, Split> registry;
  return registry;
}

DatasetPtr tensor_dataset(const Tensor& values, const Tensor& labels, bool timed) {
  return std::make_shared<TensorDataset>(values, labels, timed);
}

std::vector<int64_t> shuffled(int64_t size, Random random, int64_t round) {
  std::vector<int64_t> order(size);
  std::iota(order.begin(), order.end(), 0);
  for (int64_t i = size - 1; i > 0; --i) {
    const RandomBits bits = random.bits(round, 0, i);
    std::swap(order[i], order[(uint64_t{bits.word[1]} << 32 | bits.word[0]) % (i + 1)]);
  }
  return order;
}

std::vector<bool> held_out(int64_t size, double fraction) {
  if (!(fraction >= 0 && fraction <= 1)) throw Error("cannot hold out a fraction of ", fraction);
  const auto order = shuffled(size, Random{0}, 0);
  std::vector<bool> marks(size);
  for (int64_t i = 0; i < std::llround(fraction * size); ++i) marks[order[i]] = true;
  return marks;
}

std::pair<DatasetPtr, DatasetPtr> hold_out(const DatasetPtr& all, double fraction) {
  auto marks = held_out(all->size(), fraction);
  if (const auto* split = dynamic_cast<const SourceSplit*>(all.get()))
    marks = split->validation(fraction);
  return {marked(all, marks, false), marked(all, marks, true)};
}

DatasetPtr fixed_subset(const DatasetPtr& all, int64_t count) {
  if (count >= all->size()) return all;
  return marked(all, held_out(all->size(), static_cast<double>(count) / all->size()), true);
}

std::vector<int64_t> to_labels(const std::vector<double>& numbers) {
  constexpr double kMaxLabel = (1 << 14) - 1;
  for (const double label : numbers) {
    if (!(label >= 0 && label <= kMaxLabel) || label != std::floor(label)) {
      throw FileError("a label must be a whole number from 0 to ", kMaxLabel, ", not ", label);
    }
  }
  return {numbers.begin(), numbers.end()};
}

}  // namespace snn

// A data set in a few large arrays, whose first axis runs over the samples.

#include <torch/types.h>

#include <set>

#include "data/array_roles.h"
#include "data/axes.h"
#include "files/files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

struct ArraysOptions : SourceOptions<ArraysOptions> {
  Optional<std::string> inputs{this, "inputs", unset,
                               "the array of inputs; default: x, data, images or the like"};
  Optional<std::string> mask{
      this, "mask", unset,
      "the array [N, T] of the steps that count; default: 'mask', if there is one"};
  Optional<std::string> lengths{
      this, "lengths", unset,
      "the array [N] of the steps before each sample's padding; default: 'lengths'"};
  Optional<std::string> layout{this, "layout", unset, kLayoutHelp};
};

// PyTorch's label for a step that does not count.
constexpr double kIgnoredLabel = -100;

std::string label_text(double label) {
  return label == std::floor(label) && std::abs(label) < 1e15 ? std::to_string(std::llround(label))
                                                              : concat(label);
}

std::vector<double> doubles_of(const Tensor& values) {
  const Tensor dense = values.to(at::kDouble).contiguous();
  return {dense.const_data_ptr<double>(), dense.const_data_ptr<double>() + dense.numel()};
}

// An array of one text or number for each sample.
std::vector<std::string> texts_of(const StoredArray& array) {
  if (!array.row) return array.texts;
  if (array.shape.numel() != 1)
    throw FileError(array.label(), ": expected one value for each sample, found ",
                    c10::IntArrayRef(array.shape));
  std::vector<std::string> texts;
  for (const double value : doubles_of(array.whole())) texts.push_back(label_text(value));
  return texts;
}

// Makes all of an array its one row.
void as_one_sample(std::optional<StoredArray>& array) {
  if (!array || !array->row || (array->size == 1 && array->shape.empty())) return;
  *array = {array->file, array->name, 1, array->shape.after({array->size}),
            [all = *array](int64_t) { return all.whole(); }};
}

class ArraySource : public SampleSource {
 public:
  using Options = ArraysOptions;

  ArraySource(const fs::path& path, const Options& options, bool labelled)
      : settings_(options.settings()), labelled_(labelled) {
    if (options.layout()) check_layout(*options.layout());
    if (settings_.target.size() > 1)
      throw OptionError({"target"}, "expected the name of one array");
    if (settings_.split)
      throw OptionError({"split"},
                        "arrays are split by their names, as in x_train and x_test; remove it");
    const auto target =
        settings_.target.empty() ? std::nullopt : std::optional(settings_.target[0]);
    SortedArrays sorted = sort_arrays(
        path, {options.inputs(), target, options.mask(), options.lengths(), settings_.group},
        labelled);
    for (ArrayChunk& chunk : sorted.chunks) add(std::move(chunk), options);
    layout_ = options.layout() ? *options.layout() : likely_layout();
    fitted["layout"] = layout_;
    if (!labelled) return;
    read_targets(sorted.class_names);
    fitted["task"] = task.numbers ? "numbers" : "classes";
    if (settings_.group) set_groups(of_all(&ArrayChunk::groups));
    divide(settings_);
    if (task.per_step && !task.numbers) check_step_classes();
  }

  Sample get(int64_t index) const override {
    const auto [chunk, row] = locate(index);
    Sample sample = naming(origin(index), [&, chunk = chunk, row = row] {
      return arranged(chunk->inputs->row(row), layout_);
    });
    const int64_t steps = sample.timed ? sample.values.size(0) : 0;
    if (chunk->lengths) sample.values = sample.values.narrow(0, 0, length_of(index, steps));
    if (task.per_step) {
      std::tie(sample.step_targets, sample.mask) = steps_of(index, steps);
      if (!task.numbers) sample.step_targets = classes_of(sample.step_targets);
    } else if (task.numbers) {
      sample.target = chunk->targets->row(row).flatten().to(at::kFloat);
    }
    return sample;
  }
  fs::path file_of(int64_t index) const override { return locate(index).first->inputs->file; }
  std::string origin(int64_t index) const override { return row_of(&ArrayChunk::inputs, index); }

 private:
  using Role = std::optional<StoredArray> ArrayChunk::*;

  std::pair<const ArrayChunk*, int64_t> locate(int64_t index) const {
    const size_t chunk = std::ranges::upper_bound(starts_, index) - starts_.begin() - 1;
    return {&chunks_.at(chunk), index - starts_[chunk]};
  }
  std::string row_of(Role role, int64_t index) const {
    const auto [chunk, row] = locate(index);
    return concat((chunk->*role)->label(), ", row ", row);
  }
  Tensor read(Role role, int64_t index) const {
    const auto [chunk, row] = locate(index);
    return (chunk->*role)->row(row);
  }

  void add(ArrayChunk chunk, const Options& options) {
    if (!labelled_) chunk.targets = chunk.mask = chunk.groups = std::nullopt;
    for (const Role role : {&ArrayChunk::inputs, &ArrayChunk::mask, &ArrayChunk::lengths}) {
      if (chunk.*role && !(chunk.*role)->row)
        throw FileError((chunk.*role)->label(), ": expected numbers, found text");
    }
    const bool one_label = chunk.targets && chunk.targets->size == 1 &&
                           chunk.targets->shape.empty() && chunk.inputs->size > 1;
    if (one_label ||
        (options.layout() && options.layout()->size() == chunk.inputs->shape.size() + 1)) {
      for (auto* array : {&chunk.inputs, &chunk.targets, &chunk.mask}) as_one_sample(*array);
    }
    const StoredArray& inputs = *chunk.inputs;
    if (inputs.size == 0) throw FileError(inputs.label(), ": has no samples");
    for (const auto* other : {&chunk.targets, &chunk.mask, &chunk.lengths, &chunk.groups}) {
      if (!*other) continue;
      if ((*other)->file != inputs.file) other_files.push_back((*other)->file);
      if ((*other)->size == inputs.size) continue;
      throw FileError(inputs.label(), " has ", inputs.size, " samples, but ", (*other)->label(),
                      " has ", (*other)->size, "; give each sample one row, along the first axis");
    }
    if (labelled_ && options.mask() && !chunk.mask)
      throw OptionError({"mask"}, "there is no such array for " + inputs.label());
    if (labelled_ && options.lengths() && !chunk.lengths)
      throw OptionError({"lengths"}, "there is no such array for " + inputs.label());
    if (labelled_ && settings_.group && !chunk.groups)
      throw OptionError({"group"}, "there is no such array for " + inputs.label());
    starts_.push_back(std::ssize(entries));
    entries.resize(entries.size() + inputs.size, {.portion = chunk.portion});
    chunks_.push_back(std::move(chunk));
  }

  std::vector<Tensor> some_rows(Role role) const {
    constexpr int64_t kRows = 64, kValues = 1 << 22;
    const int64_t size = std::ssize(entries);
    const int64_t count = std::min(
        {size, kRows, 2 + kValues / std::max<int64_t>((chunks_[0].*role)->shape.numel(), 1)});
    std::vector<Tensor> rows;
    for (int64_t k = 0; k < count; ++k) rows.push_back(read(role, k * size / count));
    return rows;
  }

  // Whether the last axis of the targets is a one-hot code. In a sequence, zeros stand for no
  // label.
  bool is_one_hot(bool of_steps) const {
    if (settings_.task == "numbers") return false;
    const auto is_code = [&](const Tensor& row) {
      if (row.dim() != (of_steps ? 2 : 1) || row.size(-1) < 2) return false;
      const Tensor values = row.to(at::kDouble), sums = values.sum(-1);
      return (values.eq(0) | values.eq(1)).all().item<bool>() &&
             (of_steps ? sums.le(1) : sums.eq(1)).all().item<bool>();
    };
    if (!std::ranges::all_of(some_rows(&ArrayChunk::targets), is_code)) return false;
    for (int64_t i = 0; i < std::ssize(entries); ++i) {
      if (is_code(read(&ArrayChunk::targets, i))) continue;
      if (settings_.task != "classes") return false;
      throw FileError(row_of(&ArrayChunk::targets, i),
                      ": expected a one-hot code, as in the other rows");
    }
    return true;
  }

  // Targets or a mask that are as long as an axis of the inputs show that this axis is time.
  std::string likely_layout() const {
    const ArrayChunk& chunk = chunks_[0];
    const Shape& shape = chunk.inputs->shape;
    std::string guess = guess_layout(some_rows(&ArrayChunk::inputs));
    const bool long_targets = chunk.targets && chunk.targets->row &&
                              !chunk.targets->shape.empty() && chunk.targets->shape[0] > 1;
    const int64_t steps = chunk.mask && !chunk.mask->shape.empty() ? chunk.mask->shape[0]
                          : long_targets && !is_one_hot(false)     ? chunk.targets->shape[0]
                                                                   : -1;
    if (shape.empty()) return guess;
    const size_t time = guess.find('t');
    if (time != guess.npos && (shape[time] == steps || steps < 16)) return guess;
    const bool long_enough = steps >= 16 || chunk.mask;
    if (shape.size() <= 2 && long_enough && shape.front() == steps)
      return std::string("tc", shape.size());
    if (shape.size() == 2 && long_enough && shape.back() == steps) return "ct";
    return chunk.lengths && time == guess.npos && shape.size() <= 2
               ? std::string("tc", shape.size())
               : guess;
  }

  int64_t length_of(int64_t index, int64_t steps) const {
    if (steps == 0)
      throw FileError(row_of(&ArrayChunk::lengths, index),
                      ": only sequences have lengths; give 'layout' a t");
    const Tensor stored = read(&ArrayChunk::lengths, index);
    const double length = stored.numel() == 1 ? stored.item<double>() : NAN;
    if (length >= 1 && length <= static_cast<double>(steps) && length == std::floor(length))
      return std::llround(length);
    throw FileError(row_of(&ArrayChunk::lengths, index), ": expected a length from 1 to ", steps,
                    ", found ", length);
  }

  // The stored labels [T] or numbers [T, K] of a sample of so many stored steps, and its mask.
  std::pair<Tensor, Tensor> steps_of(int64_t index, int64_t steps) const {
    const ArrayChunk& chunk = *locate(index).first;
    const int64_t length = chunk.lengths ? length_of(index, steps) : steps;
    const auto of_steps = [&](Role role) {
      const Tensor stored = read(role, index);
      if (stored.dim() > 0 && stored.size(0) == steps)
        return stored.reshape({steps, -1}).narrow(0, 0, length).to(at::kDouble);
      throw FileError(row_of(role, index), ": has the shape ", stored.sizes(),
                      ", but its inputs have ", steps, " steps; give each step one");
    };
    Tensor targets = of_steps(&ArrayChunk::targets);
    Tensor counts =
        chunk.mask ? of_steps(&ArrayChunk::mask).ne(0).all(1) : at::ones({length}, at::kBool);
    if (one_hot_) counts = counts & targets.ne(0).any(1);
    if (!task.numbers) counts = counts & targets.ne(kIgnoredLabel).all(1);
    if (const Tensor bad = (counts & ~targets.to(at::kFloat).isfinite().all(1)).nonzero();
        bad.numel() > 0) {
      throw FileError(row_of(&ArrayChunk::targets, index), ": the target of step ",
                      bad[0].item<int64_t>(), " is NaN or infinite; fill it in, or give a 'mask'");
    }
    targets = targets.masked_fill(~counts.unsqueeze(1), 0);
    return {task.numbers ? targets.to(at::kFloat)
            : one_hot_   ? targets.argmax(1).to(at::kDouble)
                         : targets.select(1, 0),
            counts};
  }

  Tensor classes_of(const Tensor& stored) const {
    return step_classes_.index_select(
        0,
        at::searchsorted(step_labels_, stored.contiguous()).clamp_max_(step_labels_.numel() - 1));
  }

  int64_t stored_steps(int64_t index) const {
    const Tensor stored = read(&ArrayChunk::inputs, index);
    if (stored.dim() != std::ssize(layout_))
      naming(origin(index), [&] { arranged(stored, layout_); });
    return stored.size(static_cast<int64_t>(layout_.find('t')));
  }

  std::vector<std::string> of_all(Role role) const {
    std::vector<std::string> all;
    for (const ArrayChunk& chunk : chunks_)
      std::ranges::move(texts_of(*(chunk.*role)), std::back_inserter(all));
    return all;
  }

  void read_targets(const std::vector<std::string>& names) {
    const StoredArray& first = *chunks_[0].targets;
    for (const ArrayChunk& chunk : chunks_) {
      if (!chunk.targets->row != !first.row)
        throw FileError(chunk.targets->label(), " and ", first.label(),
                        " must both hold text, or both numbers");
    }
    const bool timed = layout_.find('t') != layout_.npos;
    task.per_step = timed && first.row && !first.shape.empty() && first.shape[0] > 1 &&
                    first.shape[0] == stored_steps(0) && !is_one_hot(false);
    if (!task.per_step && chunks_[0].mask) {
      throw FileError(chunks_[0].mask->label(),
                      ": a mask chooses among the targets of steps, and these samples have one "
                      "each; give 'lengths' instead");
    }
    if (!first.row) {
      if (settings_.task == "numbers")
        throw FileError(first.label(), ": expected numbers, found text");
      return set_labels(of_all(&ArrayChunk::targets), settings_);
    }
    one_hot_ = is_one_hot(task.per_step);
    const int64_t width =
        task.per_step ? first.shape.numel() / first.shape[0] : first.shape.numel();
    if (width > 1 && !one_hot_ && settings_.task == "classes") {
      throw FileError(first.label(), ": a row of the shape ", c10::IntArrayRef(first.shape),
                      " is neither a class, a one-hot code, nor one of these for each step; check "
                      "'layout' and 'task'");
    }
    task.numbers = settings_.task == "numbers" || (width > 1 && !one_hot_);
    const std::vector<double> labels =
        task.per_step ? read_step_labels(width) : read_sample_labels(width);
    task.numbers =
        task.numbers || (!settings_.task && !one_hot_ &&
                         !numbers_are_classes(
                             labels, first.name.empty() ? first.file.stem().string() : first.name));
    if (task.numbers) {
      for (int64_t k = 0; k < width; ++k) task.outputs.push_back(width == 1 ? "y" : concat("y", k));
      return;
    }
    // Labels are the positions of their names, if the data has any.
    const auto is_position = [&](double label) {
      return label >= 0 && label < static_cast<double>(names.size()) && label == std::floor(label);
    };
    const bool named = !labels.empty() && std::ranges::all_of(labels, is_position);
    if (named && settings_.classes.empty()) settings_.classes = names;
    const auto name_of = [&](double label) {
      return named ? names[static_cast<size_t>(label)] : label_text(label);
    };
    const std::set<double> distinct =
        task.per_step ? std::set(labels.begin(), labels.end()) : std::set<double>();
    std::vector<std::string> texts;
    if (!task.per_step) {
      std::ranges::transform(labels, std::back_inserter(texts), name_of);
      return set_labels(texts, settings_);
    }
    if (distinct.empty()) throw FileError(first.label(), ": no step has a label that counts");
    std::ranges::transform(distinct, std::back_inserter(texts), name_of);
    set_classes(texts, settings_);
    std::vector<int64_t> positions;
    for (const std::string& text : texts) {
      positions.push_back(std::ranges::find(classes, text) - classes.begin());
      if (positions.back() == std::ssize(classes))
        throw FileError(first.label(), ": the class '", text,
                        "' is not among the 'classes'; add it there");
    }
    step_labels_ = at::tensor(std::vector(distinct.begin(), distinct.end()), at::kDouble);
    step_classes_ = at::tensor(positions);
  }

  // Checks the targets, and returns them if they may be classes.
  std::vector<double> read_sample_labels(int64_t width) const {
    std::vector<double> labels;
    for (const ArrayChunk& chunk : chunks_) {
      const StoredArray& stored = *chunk.targets;
      if (stored.shape.numel() != width)
        throw FileError(stored.label(), ": has ", stored.shape.numel(),
                        " numbers for each sample, but ", chunks_[0].targets->label(), " has ",
                        width);
      const Tensor rows = stored.whole().reshape({stored.size, width}).to(at::kDouble);
      if (const Tensor bad = (~rows.to(at::kFloat).isfinite().all(1)).nonzero(); bad.numel() > 0) {
        throw FileError(stored.label(), ", row ", bad[0].item<int64_t>(),
                        ": the target is NaN or infinite; fill it in, or leave the sample out");
      }
      if (!task.numbers)
        std::ranges::copy(doubles_of(one_hot_ ? rows.argmax(1) : rows), std::back_inserter(labels));
    }
    return labels;
  }

  // Likewise, but of each sample only its different labels.
  std::vector<double> read_step_labels(int64_t width) {
    std::vector<double> labels;
    for (int64_t i = 0; i < std::ssize(entries); ++i) {
      const auto [targets, counts] = steps_of(i, stored_steps(i));
      if (task.numbers && targets.size(1) != width)
        throw FileError(row_of(&ArrayChunk::targets, i), ": expected ", width,
                        " numbers in each step");
      if (task.numbers) continue;
      const auto own = doubles_of(std::get<0>(at::_unique(targets.masked_select(counts))));
      const bool fractional =
          std::ranges::any_of(own, [](double label) { return label != std::floor(label); });
      if (fractional && !settings_.task) {
        task.numbers = true;
        continue;
      }
      labels.insert(labels.end(), own.begin(), own.end());
      step_label_sets_.push_back(own);
    }
    return labels;
  }

  void check_step_classes() {
    std::set<double> trained;
    for (size_t i = 0; i < entries.size(); ++i) {
      if (entries[i].portion == Portion::train)
        trained.insert(step_label_sets_[i].begin(), step_label_sets_[i].end());
    }
    for (int64_t i = 0; i < std::ssize(entries) && !trained.empty(); ++i) {
      for (const double label : step_label_sets_[i]) {
        if (trained.contains(label)) continue;
        throw FileError(row_of(&ArrayChunk::targets, i), ": its class ", label_text(label),
                        " is not in the training data; add training samples of it, or mask it");
      }
    }
    step_label_sets_ = {};
  }

  SourceSettings settings_;
  bool labelled_, one_hot_ = false;
  std::vector<ArrayChunk> chunks_;
  std::vector<int64_t> starts_;  // the first sample of each chunk
  std::string layout_;
  Tensor step_labels_, step_classes_;  // the stored labels of steps, sorted, and the class of each
  std::vector<std::vector<double>>
      step_label_sets_;  // those of each sample, until the splits are checked
};

SNN_REGISTER_SOURCE(
    ArraySource, "Arrays",
    "arrays such as x and y, or x_train, in NumPy, torch, safetensors or HDF5 files");

}  // namespace
}  // namespace snn

// Data sets from tables: a sample in each row, or a series that is cut into windows.

#include <torch/types.h>

#include "data/table_rows.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// A sample is `window` rows, and its target lies `horizon` rows after the last of them.
struct Windows {
  int64_t window = 1, stride = 1;
  std::optional<int64_t> horizon = 0;
  bool timed = false, per_step = false;
};

class TableWindows : public SampleSource {
 public:
  template <class TableOptionsType>
  TableWindows(const fs::path& path, const TableOptionsType& options, const Windows& windows,
               bool labelled)
      : settings_(options.settings()), windows_(windows), missing_(options.missing()) {
    chronological = windows.timed;
    open(path, options.rules(), labelled);
    if (labelled) read_targets();
    if (options.inputs()) {
      rows_.set_inputs(*options.inputs());
    } else {
      rows_.choose_inputs(no_inputs(options.ignore()), options.categorical());
    }
    cut(labelled);
    if (labelled) label();
    if (!options.inputs()) rows_.fit_inputs(training_rows());
    fitted["inputs"] = rows_.inputs();
    fitted["target"] = settings_.target;
    fitted["task"] = task.numbers ? "numbers" : "classes";
  }

  Sample get(int64_t index) const override {
    const int64_t first = starts_.at(index), window = windows_.window;
    const Tensor values = rows_.encode(first, window);
    Sample sample{nullptr, windows_.timed ? values : values[0], windows_.timed};
    if (task.per_step) {
      sample.step_targets = targets_.narrow(0, first + horizon(), window);
    } else if (task.numbers) {
      sample.target = targets_[target_row(index)];
    }
    return sample;
  }
  fs::path file_of(int64_t index) const override {
    return rows_.table_of(starts_.at(index)).file();
  }
  std::string origin(int64_t index) const override {
    return rows_.origin(starts_.at(index) + windows_.window - 1);
  }

 private:
  int64_t horizon() const { return windows_.horizon.value_or(task.numbers ? 1 : 0); }
  int64_t target_row(int64_t index) const {
    return starts_[index] + windows_.window - 1 + horizon();
  }

  void open(const fs::path& path, const TableRules& rules, bool labelled) {
    for (const auto& [file, portion] : tables_at(path)) {
      TableColumns table = open_table(file, rules);
      const bool first = rows_.size() == 0;
      if (first && labelled && settings_.target.empty()) settings_.target = default_target(table);
      if (first && labelled && !settings_.split && table.find("split") &&
          table.column(table.at("split")).numbers == 0)
        settings_.split = "split";
      if (!first && portion == Portion::test && !table.find(settings_.target[0])) {
        warn_once(concat(file.string(), ": skipped, since it has no column '", settings_.target[0],
                         "' to test against"));
        continue;
      }
      rows_.add(std::move(table), portion);
    }
  }

  // A series without a target is there to be continued, in all its columns.
  std::vector<std::string> default_target(const TableColumns& table) const {
    if (std::string name = usual_target(table, !windows_.timed); !name.empty()) return {name};
    std::vector<std::string> all;
    for (size_t k = 0; windows_.timed && k < table.names().size(); ++k) {
      const bool is_group = settings_.group && table.at(*settings_.group) == k;
      if (table.column(k).kind == TableColumns::Kind::number && !table.is_index(k) && !is_group)
        all.push_back(table.names()[k]);
    }
    if (all.empty())
      throw FileError(table.file().string(), ": found no column to predict among ",
                      some_of(table.names()), "; name the 'target'");
    return all;
  }

  void read_targets() {
    const std::string& name = settings_.target[0];
    const auto& column = rows_.first().column(rows_.first().at(name));
    const bool numeric = column.kind == TableColumns::Kind::number;
    task.numbers = settings_.task
                       ? settings_.task == "numbers"
                       : settings_.target.size() > 1 ||
                             (numeric && !numbers_are_classes(rows_.numbers(name), name));
    task.per_step = windows_.per_step;
    unlabelled_.resize(rows_.size());
    if (!task.numbers) {
      if (settings_.target.size() > 1)
        throw OptionError({"target"},
                          "classes come from one column; name one, or set 'task' to numbers");
      labels_ = rows_.texts(name);
      for (int64_t row = 0; row < rows_.size(); ++row) unlabelled_[row] = labels_[row].empty();
      return;
    }
    task.outputs = settings_.target;
    std::vector<Tensor> columns;
    for (const std::string& output : task.outputs) {
      const auto numbers = rows_.numbers(output);
      for (int64_t row = 0; row < rows_.size(); ++row)
        unlabelled_[row] = unlabelled_[row] || std::isnan(numbers[row]);
      columns.push_back(at::tensor(numbers, at::kFloat));
    }
    targets_ = at::stack(columns, 1);
  }

  // The past of a target is an input to its forecast.
  std::vector<std::string> no_inputs(const GivenNames& ignored) const {
    std::vector<std::string> names(ignored.begin(), ignored.end());
    if (horizon() == 0) names.insert(names.end(), settings_.target.begin(), settings_.target.end());
    for (const auto& name : {settings_.group, settings_.split}) {
      if (name) names.push_back(*name);
    }
    return names;
  }

  // A window stays within one file, group and split.
  void cut(bool labelled) {
    const bool drops = missing_ == "drop" && labelled;
    const auto incomplete = rows_.incomplete(missing_ != "mean" && !drops);
    if (settings_.group && (labelled || (windows_.timed && rows_.first().find(*settings_.group))))
      row_groups_ = rows_.texts(*settings_.group);
    if (settings_.split && labelled) row_splits_ = rows_.texts(*settings_.split);
    const auto continues = [&](int64_t row) {
      const auto same = [&](const auto& texts) {
        return texts.empty() || texts[row] == texts[row - 1];
      };
      return row > 0 && &rows_.table_of(row) == &rows_.table_of(row - 1) && same(row_groups_) &&
             same(row_splits_);
    };
    const int64_t window = windows_.window, ahead = labelled ? horizon() : 0;
    int64_t dropped = 0, example = 0;
    for (int64_t begin = 0, end = 1; begin < rows_.size(); begin = end++) {
      while (end < rows_.size() && continues(end)) ++end;
      // For a prediction, the last window ends with the last row.
      const int64_t offset =
          labelled || end - begin < window ? 0 : (end - begin - window) % windows_.stride;
      for (int64_t first = begin + offset; first + window + ahead <= end;
           first += windows_.stride) {
        const auto gap = drops ? first_marked(incomplete, first, first + window) : std::nullopt;
        const auto blank =
            labelled ? first_marked(unlabelled_, first + ahead + (task.per_step ? 0 : window - 1),
                                    first + ahead + window)
                     : std::nullopt;
        if (blank && missing_ == "error") {
          throw FileError(rows_.origin(*blank),
                          ": the target is empty; fill it in, or set 'missing' to drop or mean, "
                          "which leave it out");
        }
        if (!gap && !blank) starts_.push_back(first);
        if ((gap || blank) && dropped++ == 0) example = gap ? *gap : *blank;
      }
    }
    if (dropped > 0)
      warn_once(concat("left out ", dropped, " samples with an empty cell, such as ",
                       rows_.origin(example)));
    if (starts_.empty()) {
      throw FileError(rows_.first().file().string(), ": has no sample",
                      windows_.timed
                          ? concat("; one takes ", window + ahead, " rows that follow each other")
                          : " without an empty cell");
    }
    entries.resize(starts_.size());
  }

  static std::optional<int64_t> first_marked(const std::vector<bool>& marks, int64_t from,
                                             int64_t to) {
    const auto found = std::find(marks.begin() + from, marks.begin() + to, true);
    return found == marks.begin() + to ? std::nullopt : std::optional(found - marks.begin());
  }

  void label() {
    const auto of_samples = [&](const std::vector<std::string>& of_rows) {
      std::vector<std::string> texts;
      for (int64_t i = 0; i < std::ssize(starts_); ++i) texts.push_back(of_rows[target_row(i)]);
      return texts;
    };
    for (size_t i = 0; i < starts_.size(); ++i) entries[i].portion = rows_.portion_of(starts_[i]);
    if (settings_.split) set_portions(of_samples(row_splits_));
    if (settings_.group) set_groups(of_samples(row_groups_));
    if (!task.numbers && task.per_step) label_steps();
    if (!task.numbers && !task.per_step) set_labels(of_samples(labels_), settings_);
    divide(settings_);
    keep_tests_unseen();
    labels_ = row_groups_ = row_splits_ = {};
  }

  void label_steps() {
    std::vector<std::string> found = labels_;
    std::erase(found, "");
    set_classes(std::move(found), settings_);
    std::map<std::string, int64_t> known = {{"", 0}};
    for (size_t c = 0; c < classes.size(); ++c) known[classes[c]] = static_cast<int64_t>(c);
    targets_ = at::empty({rows_.size()}, at::kLong);
    for (int64_t row = 0; row < rows_.size(); ++row) {
      if (!known.contains(labels_[row]))
        throw FileError(rows_.origin(row), ": the class '", labels_[row],
                        "' is not among the 'classes'; add it there");
      targets_.data_ptr<int64_t>()[row] = known[labels_[row]];
    }
  }

  // Windows overlap. A forecast may be tested on a past that it was trained on, but otherwise a
  // training window that shares rows with a test window is left out.
  void keep_tests_unseen() {
    if (!windows_.timed || (horizon() > 0 && !task.per_step)) return;
    std::vector<bool> tested(rows_.size());
    for (size_t i = 0; i < starts_.size(); ++i) {
      if (entries[i].portion == Portion::test)
        std::fill_n(tested.begin() + starts_[i], windows_.window, true);
    }
    size_t kept = 0;
    for (size_t i = 0; i < starts_.size(); ++i) {
      if (entries[i].portion != Portion::test &&
          first_marked(tested, starts_[i], starts_[i] + windows_.window + horizon()))
        continue;
      entries[kept] = entries[i];
      starts_[kept++] = starts_[i];
    }
    entries.resize(kept);
    starts_.resize(kept);
  }

  std::vector<bool> training_rows() const {
    std::vector<bool> marks(rows_.size());
    for (size_t i = 0; i < starts_.size(); ++i) {
      if (entries[i].portion != Portion::test)
        std::fill_n(marks.begin() + starts_[i], windows_.window, true);
    }
    return marks;
  }

  SourceSettings settings_;
  Windows windows_;
  std::string missing_;
  TableRows rows_;
  std::vector<int64_t> starts_;  // the first row of each sample
  Tensor targets_;               // of each row: numbers, or the classes of steps
  // Of each row, until the entries are made:
  std::vector<std::string> labels_, row_groups_, row_splits_;
  std::vector<bool> unlabelled_;
};

struct TableOptions : TableFileOptions<TableOptions> {};

struct TableSource : TableWindows {
  using Options = TableOptions;
  TableSource(const fs::path& path, const Options& options, bool labelled)
      : TableWindows(path, options, {}, labelled) {}
};

struct SeriesOptions : TableFileOptions<SeriesOptions> {
  Option<int64_t> window{this, "window", 32, "rows in a sample", between(1, 1e6)};
  Option<int64_t> stride{this, "stride", 1, "rows from one sample to the next", between(1, 1e9)};
  Optional<int64_t> horizon{
      this, "horizon", unset,
      "rows from a window's last to its target; default: 1 for numbers, 0 for classes",
      between(0, 1e9)};
  Option<bool> per_step{this, "per_step", false,
                        "a target for each row of a window, not only for the last"};
};

struct SeriesSource : TableWindows {
  using Options = SeriesOptions;
  SeriesSource(const fs::path& path, const Options& options, bool labelled)
      : TableWindows(
            path, options,
            {options.window(), options.stride(), options.horizon(), true, options.per_step()},
            labelled) {}
};

SNN_REGISTER_SOURCE(TableSource, "Table",
                    "CSV with a sample in each row: one file, or train.csv and test.csv");
SNN_REGISTER_SOURCE(SeriesSource, "Series",
                    "CSV or an array with a step in each row, cut into windows");

}  // namespace
}  // namespace snn

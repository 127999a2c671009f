#include "data/sample_source.h"

#include <torch/types.h>

#include <set>

#include "files/text.h"

namespace snn {
namespace {

// Numbers come first, in their own order.
bool sorts_before(const std::string& a, const std::string& b) {
  const double x = parse_number(a).value_or(HUGE_VAL), y = parse_number(b).value_or(HUGE_VAL);
  return x != y ? x < y : a < b;
}

std::vector<std::string> distinct_of(const std::vector<std::string>& texts) {
  const std::set<std::string> distinct(texts.begin(), texts.end());
  std::vector<std::string> sorted(distinct.begin(), distinct.end());
  std::ranges::sort(sorted, sorts_before);
  return sorted;
}

std::unordered_map<std::string_view, int32_t> positions_in(const std::vector<std::string>& names) {
  std::unordered_map<std::string_view, int32_t> positions;
  for (const std::string& name : names) positions.emplace(name, positions.size());
  return positions;
}

void warn_of_odd_classes(const std::vector<std::string>& classes) {
  std::map<std::string, std::string> spellings;
  std::vector<double> numbers;
  for (const std::string& name : classes) {
    if (const auto number = parse_number(name)) numbers.push_back(*number);
    const auto [first, added] = spellings.emplace(lower_case(name), name);
    if (added || name.size() == 1) continue;
    warn_once(concat("'", first->second, "' and '", name,
                     "' are two classes; spell them alike if they are one"));
  }
  if (numbers.size() < std::max<size_t>(classes.size(), 3) || numbers[0] < 0 || numbers[0] > 1)
    return;
  const auto gap =
      std::ranges::adjacent_find(numbers, [](double a, double b) { return b > a + 1; });
  if (gap == numbers.end()) return;
  warn_once(concat("no sample has the label ", *gap + 1,
                   ", so there is no such class; to have one, list the 'classes'"));
}

}  // namespace

void decode(const Description& from, GivenName& name) {
  if (from.is_number() || from.is_boolean()) {
    name.assign(from.dump());
  } else {
    decode(from, static_cast<std::string&>(name));
  }
}

Portion portion_named(std::string_view word) {
  const std::string name = lower_case(word);
  if (name == "train" || name == "training" || name == "trn") return Portion::train;
  if (name == "val" || name == "valid" || name == "validation" || name == "dev")
    return Portion::validation;
  return name == "test" || name == "testing" || name == "t10k" ? Portion::test : Portion::open;
}

Portion portion_of_name(const std::filesystem::path& file) {
  Portion portion = Portion::open;
  for (const auto& word : words_of(file.stem().native()))
    portion = std::max(portion, portion_named(word));
  return portion;
}

std::vector<std::string> words_of(std::string_view name) {
  enum Kind : uint8_t { kOther, kDigit, kLower, kUpper };
  std::vector<std::string> words;
  for (Kind before = kOther; const char c : name) {
    const Kind kind = c >= '0' && c <= '9'                   ? kDigit
                      : c >= 'A' && c <= 'Z'                 ? kUpper
                      : (c >= 'a' && c <= 'z') || (c & 0x80) ? kLower
                                                             : kOther;
    if (kind != kOther && kind != before && (before != kUpper || kind != kLower))
      words.emplace_back();
    if (kind != kOther) words.back() += lower_case({&c, 1});
    before = kind;
  }
  for (size_t k = 0; k < words.size(); ++k) {  // "xtrain" and "trainset"
    for (const std::string_view split : {"train", "test", "valid", "val"}) {
      const std::string word = words[k];
      const size_t at = word.find(split);
      if (at == word.npos) continue;
      const std::string rest = word.substr(0, at) + word.substr(at + split.size());
      if (rest != "x" && rest != "y" && rest != "set" && rest != "data") continue;
      words[k] = split;
      words.push_back(rest);
    }
  }
  return words;
}

bool numbers_are_classes(const std::vector<double>& labels, std::string_view name) {
  constexpr size_t kFew = 20;
  std::map<double, size_t> counts;
  for (const double label : labels) {
    if (std::isnan(label)) continue;
    if (label != std::floor(label) || counts.size() > SampleSource::kMaxClasses) return false;
    ++counts[label];
  }
  if (counts.size() <= kFew && counts.size() * 2 <= std::max(labels.size(), size_t{6})) return true;
  const double first = counts.begin()->first, span = counts.rbegin()->first - first + 1;
  const auto size = static_cast<double>(counts.size());
  if (first != 0 && first != 1) return false;
  const auto says_so = [](const std::string& word) {
    return word.starts_with("label") || word.starts_with("class");
  };
  if (std::ranges::any_of(words_of(name), says_so)) return span <= 2 * size;
  const size_t rarest =
      std::ranges::min_element(counts, {}, [](auto& count) { return count.second; })->second;
  return span == size && rarest * counts.size() * 5 >= labels.size();
}

void SampleSource::set_classes(std::vector<std::string> found, const SourceSettings& settings) {
  classes = settings.classes.empty() ? distinct_of(found) : settings.classes;
  if (classes.size() > kMaxClasses) {
    throw FileError(file_of(0).string(), ": ", classes.size(),
                    " different labels are past the limit of ", kMaxClasses,
                    " classes; name another 'target', or set 'task' to numbers");
  }
  if (positions_in(classes).size() < classes.size())
    throw OptionError({"classes"}, "has a name twice");
  if (settings.classes.empty()) warn_of_odd_classes(classes);
}

void SampleSource::set_labels(const std::vector<std::string>& labels,
                              const SourceSettings& settings) {
  set_classes(labels, settings);
  const auto known = positions_in(classes);
  for (int64_t i = 0; i < std::ssize(entries); ++i) {
    const auto found = known.find(labels[i]);
    if (found == known.end()) {
      throw FileError(origin(i), ": the class '", labels[i],
                      "' is not among the 'classes'; add it there");
    }
    entries[i].label = found->second;
  }
}

void SampleSource::set_groups(const std::vector<std::string>& names) {
  groups = distinct_of(names);
  const auto known = positions_in(groups);
  for (int64_t i = 0; i < std::ssize(entries); ++i) {
    if (names[i].empty()) throw FileError(origin(i), ": it has no group; give every sample one");
    entries[i].group = known.at(names[i]);
  }
}

void SampleSource::set_portions(const std::vector<std::string>& words) {
  for (int64_t i = 0; i < std::ssize(entries); ++i) {
    entries[i].portion = portion_named(words[i]);
    if (entries[i].portion != Portion::open) continue;
    throw FileError(origin(i), ": its split is '", words[i], "'; expected train, val or test");
  }
}

std::vector<bool> SampleSource::set_aside(const std::vector<int64_t>& samples,
                                          double fraction) const {
  std::vector<bool> marks(samples.size(), fraction == 1);
  if (fraction == 0 || fraction == 1) return marks;
  std::map<int32_t, std::vector<size_t>> by_group, by_class;
  for (size_t k = 0; k < samples.size(); ++k) {
    by_group[entries[samples[k]].group].push_back(k);
    by_class[entries[samples[k]].label].push_back(k);
  }
  double owed = fraction * static_cast<double>(samples.size());
  if (by_group.size() > 1) {
    std::vector<const std::vector<size_t>*> members;
    std::map<int32_t, size_t> left;  // of each class, of which training must keep some
    for (const auto& [group, own] : by_group) members.push_back(&own);
    for (const auto& [label, own] : by_class) left[label] = own.size();
    bool any = false;
    for (const int64_t group : shuffled(std::ssize(members), Random{0}, 0)) {
      const auto size = static_cast<double>(members[group]->size());
      if (any && owed < size / 2) continue;
      std::map<int32_t, size_t> taken;
      for (const size_t k : *members[group]) ++taken[entries[samples[k]].label];
      if (std::ranges::any_of(taken,
                              [&](auto& count) { return count.second == left[count.first]; }))
        continue;
      for (const auto& [label, count] : taken) left[label] -= count;
      for (const size_t k : *members[group]) marks[k] = true;
      owed -= size;
      any = true;
    }
    return marks;
  }
  owed = 0;  // what rounding leaves over goes to the next class
  for (const auto& [label, own] : by_class) {
    const int64_t size = std::ssize(own);
    owed += fraction * static_cast<double>(size);
    const int64_t count = std::clamp<int64_t>(std::llround(owed), 0, size - 1);
    const auto order = shuffled(size, Random{0}, label);
    for (int64_t k = 0; k < count; ++k) marks[own[chronological ? size - 1 - k : order[k]]] = true;
    owed -= static_cast<double>(count);
  }
  return marks;
}

void SampleSource::test_on_groups(const std::vector<std::string>& names) {
  if (groups.empty()) throw OptionError({"test_groups"}, "needs the option 'group'");
  std::vector<bool> tested(groups.size());
  for (const std::string& name : names) {
    const auto found = std::ranges::find(groups, name);
    if (found == groups.end())
      throw OptionError({"test_groups"},
                        concat("there is no group '", name, "'; found ", some_of(groups, 20)));
    tested[found - groups.begin()] = true;
  }
  for (Entry& entry : entries) entry.portion = tested[entry.group] ? Portion::test : Portion::train;
  test_rule = "the groups " + some_of(names);
}

void SampleSource::divide(const SourceSettings& settings) {
  const auto has = [&](Portion portion) {
    return std::ranges::count(entries, portion, &Entry::portion) > 0;
  };
  const auto move = [&](Portion from, Portion to) {
    for (Entry& entry : entries) entry.portion = entry.portion == from ? to : entry.portion;
  };
  if (!settings.test_groups.empty()) {
    test_on_groups(settings.test_groups);
    return check_classes();
  }
  move(Portion::open, Portion::train);
  test_rule = has(Portion::test) ? "the given test split" : "the given validation split";
  if (!has(Portion::test)) move(Portion::validation, Portion::test);
  if (!has(Portion::test)) {
    std::vector<int64_t> all(entries.size());
    std::iota(all.begin(), all.end(), 0);
    const auto marks = set_aside(all, settings.test_fraction);
    for (const int64_t i : all) entries[i].portion = marks[i] ? Portion::test : Portion::train;
    const bool by_class = !task.numbers && !task.per_step;
    test_rule = groups.size() > 1
                    ? "whole groups"
                    : concat(chronological ? "the last " : "a random ",
                             100 * settings.test_fraction, "%", by_class ? " of each class" : "");
    if (groups.size() > 1 && settings.test_fraction > 0 && !has(Portion::test)) {
      throw OptionError({"group"},
                        "no group can be left for the test without taking a whole class from "
                        "training; remove it");
    }
  }
  std::set<int32_t> trained;
  for (const Entry& entry : entries) {
    if (entry.portion != Portion::test) trained.insert(entry.group);
  }
  const auto leaks = [&](const Entry& entry) {
    return entry.portion == Portion::test && trained.contains(entry.group);
  };
  if (const auto leak = std::ranges::find_if(entries, leaks);
      groups.size() > 1 && leak != entries.end()) {
    warn_once(concat("the given split has the group '", groups[leak->group],
                     "' in both training and test; to keep groups apart, name the 'test_groups'"));
  }
  check_classes();
}

void SampleSource::check_classes() const {
  if (task.numbers || task.per_step) return;
  std::vector<bool> trained(classes.size());
  for (const Entry& entry : entries) {
    if (entry.portion == Portion::train) trained[entry.label] = true;
  }
  if (std::ranges::count(trained, true) == 0) return;  // it is all for a test
  for (int64_t i = 0; i < std::ssize(entries); ++i) {
    if (trained[entries[i].label]) continue;
    throw FileError(
        origin(i), ": its class '", classes[entries[i].label], "' is in the ",
        entries[i].portion == Portion::test ? "test" : "validation",
        " data, but not in the training data; add training samples of it, or leave it out");
  }
  for (size_t c = 0; c < classes.size(); ++c) {
    if (!trained[c])
      warn_once(concat("the class '", classes[c], "' has no samples, so it is not learned"));
  }
}

SourceSplit::SourceSplit(std::shared_ptr<const SampleSource> source, std::optional<Split> split)
    : source_(std::move(source)) {
  classes_ = source_->classes;
  task_ = source_->task;
  for (int64_t i = 0; i < std::ssize(source_->entries); ++i) {
    const auto& entry = source_->entries[i];
    if (split && (entry.portion == Portion::test) != (split == Split::test)) continue;
    indices_.push_back(i);
    labels_.push_back(entry.label);
  }
}

Sample SourceSplit::get(int64_t index) const {
  Sample sample = source_->get(indices_.at(index));
  if (sample.recording || sample.values.dtype() != at::kFloat) return sample;
  sample.values = sample.values.contiguous();
  const std::span values(sample.values.const_data_ptr<float>(), sample.values.numel());
  const auto bad = std::ranges::find_if(values, [](float x) { return !std::isfinite(x); });
  if (bad == values.end()) return sample;
  const int64_t at = bad - values.begin();
  throw FileError(origin(index), ": ",
                  sample.timed ? concat("a value of step ", at / sample.values[0].numel())
                               : concat("value ", at),
                  " is ", std::isnan(*bad) ? "NaN" : "infinite in float32",
                  "; fill it in, or leave the sample out");
}

std::vector<bool> SourceSplit::validation(double fraction) const {
  std::vector<bool> given;
  for (const int64_t i : indices_)
    given.push_back(source_->entries[i].portion == Portion::validation);
  return fraction > 0 && std::ranges::count(given, true) > 0
             ? given
             : source_->set_aside(indices_, fraction);
}

std::map<std::string, FileReader>& file_readers() {
  static std::map<std::string, FileReader> readers;
  return readers;
}

}  // namespace snn

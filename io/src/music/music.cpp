#include "snn/io/music.h"

#include <torch/types.h>

#include <bit>

#include "checkpoint/descriptions.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

constexpr const char* kLibraryFormat = "snn music library";
constexpr int64_t kLibraryVersion = 1;
constexpr int kOctave = 12;
/// The row of the code book in which nothing fires: padding, or a pitch out of range.
constexpr int64_t kSilence = kRest + 1;

int64_t active_units(const MusicOptions& options) { return options.units() / 2; }

/// A word for each pitch and the rest, all with half their units active. Two different ones then
/// share fewer active units than one has, which is what lets a threshold tell them apart.
Tensor make_code_book(const MusicOptions& options) {
  Tensor book = torch::zeros({kSilence + 1, options.units()});
  auto words = book.accessor<float, 2>();
  for (uint32_t bits = 0, row = 0; row < kSilence; ++bits) {
    if (std::popcount(bits) != active_units(options)) continue;
    for (int64_t unit = 0; unit < options.units(); ++unit)
      words[row][unit] = static_cast<float>(bits >> unit & 1);
    ++row;
  }
  return book;
}

/// Only the whole cue reaches the threshold. A partial one would recall the next beat just as well.
IF recall_neurons(const MusicOptions& options, int64_t count) {
  return IF(IFOptions(count).threshold(static_cast<double>(active_units(options)) - 0.5));
}

Linear silent_synapses(int64_t sources, int64_t targets) {
  return Linear(LinearOptions(sources, targets).bias(false).weight(0.0));
}

void check_melody(const Melody& melody) {
  if (melody.empty()) throw Error("it has no notes, other than drums");
  if (std::ssize(melody) < MusicMemory::kFewestBeats) {
    throw Error("it has ", melody.size(), " beats, too few to tell from other songs; it needs ",
                MusicMemory::kFewestBeats);
  }
}

/// The best chance score grows with the number of songs, and its standard deviation falls as 1 /
/// sqrt(transitions), so a large library or a short query needs a higher threshold.
double required_score(double threshold, double songs, double transitions) {
  constexpr double kChance = 0.15, kUsual = 37, kPerDecade = 0.14;
  if (threshold <= kChance) return threshold;
  const double margin = threshold - kChance + kPerDecade * std::max(0.0, std::log10(songs / 100));
  return std::min(1.0, kChance + margin * std::sqrt(std::max(1.0, kUsual / transitions)));
}

/// Spikes `[..., units]` as binary numbers, so that one comparison tells whether two words agree.
Tensor word_numbers(const Tensor& spikes) {
  const Tensor places = torch::pow(2, torch::arange(spikes.size(-1), torch::kFloat));
  return spikes.matmul(places);
}

}  // namespace

MusicMemory::MusicMemory(MusicOptions options) : options_(std::move(options)) {
  options_.validate();
  code_book_ = make_code_book(options_);
}

Melody MusicMemory::melody_of(const std::filesystem::path& file) const {
  Melody melody = extract_melody(read_midi(file), options_.beats(), options_.beats_per_quarter());
  at_place(file.string(), [&] { check_melody(melody); });
  return melody;
}

Tensor MusicMemory::code_words(const Melody& melody, int64_t transposition) const {
  std::vector<int64_t> rows(options_.beats(), kSilence);
  for (size_t beat = 0; beat < std::min(rows.size(), melody.size()); ++beat) {
    const int64_t pitch = melody[beat] + transposition;
    if (pitch >= 0 && pitch < kRest) rows[beat] = pitch;
    if (melody[beat] == kRest) rows[beat] = kRest;
  }
  return code_book_.index_select(0, torch::tensor(rows));
}

void MusicMemory::build_teacher() {
  const int64_t units = options_.units();
  teacher_ = Network();
  IF previous = nullptr;
  for (int64_t beat = 0; beat < options_.beats(); ++beat) {
    IF cells = recall_neurons(options_, units);
    teacher_->add(concat(beat), cells);
    if (beat > 0) {
      const Linear synapses = silent_synapses(units, units);
      teacher_->connect(concat("to_", beat), concat(beat - 1), concat(beat), synapses);
      rules_.push_back(
          std::make_shared<Hebb>(Synapses(synapses, cells, previous), HebbOptions().lr(1)));
    }
    previous = cells;
  }
}

std::optional<std::string> MusicMemory::free_name(const std::string& name,
                                                  const Tensor& words) const {
  std::string unique = name;
  for (int copy = 2;; unique = concat(name, " (", copy++, ")")) {
    const auto same = std::ranges::find(names_, unique);
    if (same == names_.end()) return unique;
    if (codes_[same - names_.begin()].equal(words)) return std::nullopt;
  }
}

bool MusicMemory::learn(const std::string& name, const Melody& melody) {
  check_melody(melody);
  const Tensor words = code_words(melody, 0);
  const auto unique = free_name(name, words);
  if (!unique) return false;

  if (!teacher_) build_teacher();
  // Each population is driven to fire its beat's word, and the rules see both ends of each link.
  const Tensor drive = words.unsqueeze(1) * active_units(options_);
  NamedInputs inputs;
  for (int64_t beat = 0; beat < options_.beats(); ++beat)
    inputs.emplace_back(concat(beat), drive[beat]);
  teacher_->reset_state();
  teacher_->run(inputs, {}, 1);
  const std::vector<Tensor> learned = teacher_->parameters();
  weights_.push_back(torch::stack(learned));
  for (const Tensor& weight : learned) weight.zero_();

  names_.push_back(*unique);
  codes_.push_back(words);
  layers_.clear();
  return true;
}

void MusicMemory::build_chains() {
  const int64_t units = options_.units();
  const int64_t width = std::ssize(names_) * units;
  const Tensor weights = torch::stack(weights_, 1);
  for (int64_t beat = 0; beat + 1 < options_.beats(); ++beat) {
    layers_.emplace_back(silent_synapses(units, width), recall_neurons(options_, width));
    layers_.back()->connection()->weight.copy_(weights[beat].view({width, units}));
  }
  expected_ = word_numbers(torch::stack(codes_, 1).slice(0, 1));
}

std::vector<SongMatch> MusicMemory::recognize(const Melody& query,
                                              const RecognitionOptions& options) {
  options.validate();
  check_melody(query);
  if (names_.empty()) return {};
  if (layers_.empty()) build_chains();

  // The transpositions run as one batch, nearest first so that a tie goes to the smallest
  // transposition.
  std::vector<int64_t> shifts = {0};
  for (int64_t size = 1; options.any_key() && size <= kOctave; ++size)
    shifts.insert(shifts.end(), {size, -size});
  std::vector<Tensor> keys;
  keys.reserve(shifts.size());
  for (const int64_t shift : shifts) keys.push_back(code_words(query, shift));
  const Tensor cues = torch::stack(keys, 1);

  const int64_t asked = std::min(std::ssize(query), options_.beats()) - 1;
  Tensor hits = torch::zeros({std::ssize(shifts), std::ssize(names_)}, torch::kDouble);
  for (int64_t beat = 0; beat < asked; ++beat) {
    layers_[beat]->reset_state();
    const Tensor spikes = layers_[beat]->forward(cues[beat]).unflatten(1, {-1, options_.units()});
    const Tensor predicted = word_numbers(spikes);
    hits += (predicted == expected_[beat]) & (predicted > 0);
  }
  const auto [best, key] = hits.max(0);
  const Tensor transitions = options.opening()
                                 ? torch::full_like(best, asked)
                                 : (expected_ > 0).sum(0).clamp_min(asked).to(torch::kDouble);
  const Tensor scores = best / transitions;

  std::vector<SongMatch> matches;
  const Tensor order = std::get<1>(scores.sort(/*stable=*/true, 0, /*descending=*/true));
  for (const int64_t song : c10::IntArrayRef(order.const_data_ptr<int64_t>(), names_.size())) {
    const auto score = scores[song].item<double>();
    const bool enough = score > 0 && score >= required_score(options.threshold(),
                                                             static_cast<double>(names_.size()),
                                                             transitions[song].item<double>());
    if (std::ssize(matches) >= options.top() && !(enough && score == matches[0].score)) break;
    matches.push_back({names_[song], score, shifts[key[song].item<int64_t>()], enough});
  }
  return matches;
}

void MusicMemory::write(const std::filesystem::path& library) const {
  const auto stacked = [](const std::vector<Tensor>& parts) {
    return parts.empty() ? torch::empty({0}) : torch::stack(parts);
  };
  const Value contents = Value::Dict{{"format", kLibraryFormat},
                                     {"version", kLibraryVersion},
                                     {"options", to_value(options_.describe())},
                                     {"songs", Value::List(names_.begin(), names_.end())},
                                     {"codes", stacked(codes_).to(torch::kUInt8)},
                                     {"weights", stacked(weights_)}};
  const auto file = FileStore().create(library);
  write_pt(*file, contents);
  file->commit();
}

MusicMemory MusicMemory::load(const std::filesystem::path& library) {
  const Value contents = read_value(library);
  return at_place(library.string(), [&] {
    const Value* format = contents.find("format");
    if (format == nullptr || format->as<std::string>() != kLibraryFormat)
      throw Error("not a music library");
    if (contents.at("version").as<int64_t>() > kLibraryVersion)
      throw Error("it has a newer format version; upgrade snn");
    MusicMemory memory(MusicOptions::from(to_description(contents.at("options"))));
    decode(to_description(contents.at("songs")), memory.names_);
    const int64_t songs = std::ssize(memory.names_);
    const int64_t beats = memory.options_.beats();
    const int64_t units = memory.options_.units();
    const auto rows = [&](const char* key, const Shape& shape) {
      return contents.at(key).tensor().to(torch::kFloat).reshape(shape.after({songs})).unbind();
    };
    memory.codes_ = rows("codes", {beats, units});
    memory.weights_ = rows("weights", {beats - 1, units, units});
    memory.origin_ = std::filesystem::absolute(library);
    return memory;
  });
}

}  // namespace snn

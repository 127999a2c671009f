// The binary version of CIFAR-10 and CIFAR-100. A record is its label, or a coarse and a fine one,
// and then 32 by 32 bytes of red, of green and of blue.

#include <torch/types.h>

#include "data/sample_source.h"
#include "files/files.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

struct CifarOptions : Options<CifarOptions> {
  Option<std::string> labels{this, "labels", "fine", "which classes of CIFAR-100",
                             one_of({"fine", "coarse"})};
};

class CifarSource : public SampleSource {
 public:
  using Options = CifarOptions;

  CifarSource(const fs::path& path, const Options& options, bool labelled) {
    if (!labelled) {
      add(path, Portion::test);
      return;
    }
    const fs::path folder =
        find_named(path, {"cifar-10-batches-bin", "cifar-100-binary"}).value_or(path);
    for (const fs::path& file : list_folder(folder)) {
      const std::string name = lower_case(file.filename().native());
      if (extension_of(file) != ".bin") continue;
      if (name.starts_with("data_batch") || name == "train.bin") add(file, Portion::train);
      if (name == "test_batch.bin" || name == "test.bin") add(file, Portion::test);
    }
    if (entries.empty())
      throw FileError(
          folder.string(),
          ": expected CIFAR's data_batch_1.bin and test_batch.bin, or train.bin and test.bin");
    SourceSettings settings{.test_fraction = 0.2};
    if (const auto file =
            find_named(folder, {"batches.meta.txt", options.labels() + "_label_names.txt"})) {
      const Bytes bytes = FileStore().open(*file);
      std::istringstream lines(
          std::string(naming(*file, [&] { return decode_text(bytes); }).view()));
      for (std::string line; std::getline(lines, line);) {
        if (!trim(line).empty()) settings.classes.emplace_back(trim(line));
      }
    }
    std::vector<std::string> labels;
    for (int64_t i = 0; i < std::ssize(entries); ++i) {
      const Bytes record = record_of(i);
      const size_t label =
          record.data()[options.labels() == "fine" ? record.size() - kPixels - 1 : 0];
      if (!settings.classes.empty() && label >= settings.classes.size()) {
        throw FileError(origin(i), ": has the label ", label, ", but there are names for ",
                        settings.classes.size(), " classes");
      }
      labels.push_back(settings.classes.empty() ? std::to_string(label) : settings.classes[label]);
    }
    set_labels(labels, settings);
    divide(settings);
  }

  Sample get(int64_t index) const override {
    const Bytes record = record_of(index);
    Tensor image = at::empty({3, 32, 32}, at::kFloat);
    std::transform(record.data() + record.size() - kPixels, record.data() + record.size(),
                   image.data_ptr<float>(),
                   [](uint8_t level) { return static_cast<float>(level) / 255; });
    return {nullptr, image};
  }
  fs::path file_of(int64_t index) const override { return part_of(index).file; }
  std::string origin(int64_t index) const override {
    return concat(file_of(index).string(), ", record ", index - part_of(index).first);
  }

 private:
  static constexpr size_t kPixels = size_t{3} * 32 * 32;

  struct RecordFile {
    fs::path file;
    Bytes bytes;
    size_t record_size;
    int64_t first;
  };

  void add(const fs::path& file, Portion portion) {
    const Bytes bytes = hold_file(file);
    const bool fits_one = bytes.size() % (kPixels + 1) == 0,
               fits_two = bytes.size() % (kPixels + 2) == 0;
    if (bytes.size() == 0 || (!fits_one && !fits_two)) {
      throw FileError(
          file.string(), ": its ", bytes.size(),
          " bytes are no whole records of CIFAR, which have 3073 or 3074; is it cut off?");
    }
    const bool two_labels =
        fits_two && (!fits_one || file.stem() == "train" || file.stem() == "test");
    parts_.push_back({file, bytes, kPixels + (two_labels ? 2 : 1), std::ssize(entries)});
    entries.resize(entries.size() + bytes.size() / parts_.back().record_size, {.portion = portion});
  }
  const RecordFile& part_of(int64_t index) const {
    return *(std::ranges::upper_bound(parts_, index, {}, &RecordFile::first) - 1);
  }
  Bytes record_of(int64_t index) const {
    const RecordFile& part = part_of(index);
    return part.bytes.slice((index - part.first) * part.record_size, part.record_size);
  }

  std::vector<RecordFile> parts_;
};

SNN_REGISTER_SOURCE(CifarSource, "CIFAR", "the binary version of CIFAR-10 or CIFAR-100");

}  // namespace
}  // namespace snn

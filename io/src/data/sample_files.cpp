// The samples in one file, whatever its kind.

#include "data/formats/idx.h"
#include "data/formats/png_file.h"
#include "data/sample_source.h"
#include "events/formats/event_formats.h"
#include "files/array.h"
#include "files/files.h"
#include "files/hdf5_file.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

class SingleRecording : public Dataset {
 public:
  explicit SingleRecording(Recording recording)
      : recording_(std::make_shared<Recording>(std::move(recording))) {
    labels_ = {0};
  }
  Sample get(int64_t /*index*/) const override { return {recording_}; }

 private:
  std::shared_ptr<const Recording> recording_;
};

// A .npy or .npz file of one array that is no table of events.
std::optional<Array> find_pictures(const fs::path& file) {
  const auto arrays = read_value(file).tensors();
  if (arrays.size() != 1) return std::nullopt;
  Array array = arrays[0].second.as<Array>().contiguous();
  const size_t rank = array.shape.size();
  if (rank < 2 || (rank == 2 && array.shape[1] == 4)) return std::nullopt;
  if (rank == 2 || rank == 4) array.shape.insert(array.shape.begin(), 1);  // one image or clip
  array.strides = dense_strides(array.shape);
  return array;
}

}  // namespace

DatasetPtr read_samples(const fs::path& file, const EventHints& hints) {
  Bytes bytes = FileStore().open(file);
  const bool events = holds_events(file, bytes);
  if (!events && is_hdf5(bytes)) return read_hdf5_recordings(file);
  if (!events && extension_of(file) == ".pkl") return read_pickled_clips(file);
  std::optional<Array> pictures;
  if (event_format(file, bytes) == EventFormat::array) pictures = find_pictures(file);
  if (!events && is_idx(bytes)) pictures = naming(file, [&] { return parse_idx(bytes); });
  if (is_png(bytes)) pictures = naming(file, [&] { return parse_png(bytes); });
  bytes = {};  // a reader maps the file again, and address space may be capped
  if (!pictures) return std::make_shared<SingleRecording>(read_recording(file, hints));
  return naming(file,
                [&] { return std::make_shared<ArrayDataset>(*pictures, std::nullopt, file); });
}

DatasetPtr read_samples_as(const Description& dataset, const fs::path& file) {
  const auto reader = file_readers().find(dataset.is_object() ? dataset.value("type", "") : "");
  if (reader == file_readers().end()) return read_samples(file, event_hints(dataset, file));
  return std::make_shared<SourceSplit>(reader->second(file, dataset), std::nullopt);
}

}  // namespace snn

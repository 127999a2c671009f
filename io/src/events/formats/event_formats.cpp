#include "events/formats/event_formats.h"

#include <map>

#include "data/formats/idx.h"
#include "data/formats/png_file.h"
#include "events/formats/event_decoder.h"
#include "files/hdf5_file.h"
#include "music/formats/midi_file.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

using FormatsByName = std::map<std::string, EventFormat>;

const FormatsByName kEventExtensions = {
    {".bin", EventFormat::nmnist},      {".bs2", EventFormat::nmnist},
    {".aedat", EventFormat::aedat},     {".aedat2", EventFormat::aedat},
    {".aedat3", EventFormat::aedat},    {".aedat4", EventFormat::aedat},
    {".dat", EventFormat::prophesee},   {".raw", EventFormat::prophesee},
    {".es", EventFormat::event_stream}, {".h5", EventFormat::hdf5},
    {".hdf5", EventFormat::hdf5},       {".npy", EventFormat::array},
    {".npz", EventFormat::array},       {".csv", EventFormat::text},
    {".tsv", EventFormat::text},        {".txt", EventFormat::none}};

const FormatsByName kEventEncodings = {
    {"dvs128", EventFormat::aedat},           {"davis", EventFormat::aedat},
    {"dat1", EventFormat::prophesee},         {"dat2", EventFormat::prophesee},
    {"evt2", EventFormat::prophesee},         {"evt21", EventFormat::prophesee},
    {"evt21_legacy", EventFormat::prophesee}, {"evt3", EventFormat::prophesee}};

bool starts_as_text(const Bytes& file) {
  const auto start = file.view().substr(0, 64);
  return start.starts_with("\xFF\xFE") || start.starts_with("\xFE\xFF") ||
         std::ranges::none_of(start, [](unsigned char c) { return c < '\t'; });
}

// Comments in MATLAB and TeX start with '%' too, but no binary data follows them.
bool has_prophesee_header(const Bytes& file) {
  ByteReader in(file);
  const auto header = take_header(in, "% ", "% end");
  if (header.empty()) return false;
  return header.ends_with("% end\n") || !starts_as_text(file.slice(in.position(), in.remaining()));
}

// An archive starts with the name of its first member.
bool is_numpy(const Bytes& file) {
  constexpr size_t kNameSizeAt = 26, kNameAt = 30;
  const auto bytes = file.view();
  if (!bytes.starts_with("PK\3\4") || bytes.size() < kNameAt) return bytes.starts_with("\x93NUMPY");
  return bytes.substr(kNameAt, load_le<uint16_t>(&bytes[kNameSizeAt])).ends_with(".npy");
}

// N-MNIST has no header, and its first events can pass for the short signature of a pickle,
// safetensors or IDX. Weights go on with torch's magic number or a JSON key, and IDX has to parse.
bool is_other_format(const Bytes& file) {
  if (is_png(file) || is_midi(file)) return true;
  if (is_tensor_file(file)) {
    const std::string_view start = file.view().substr(0, 16);
    return start.starts_with("PK") || start.find("\x8A\x0A\x6C\xFC") != std::string_view::npos ||
           start.find("{\"") == 8;
  }
  try {
    return is_idx(file) && !parse_idx(file).shape.empty();
  } catch (const FileError&) {
    return false;
  }
}

}  // namespace

EventFormat event_format(const std::filesystem::path& name, const Bytes& file,
                         const std::string& encoding) {
  if (!encoding.empty() && !kEventEncodings.contains(encoding)) {
    std::vector<std::string> known;
    for (const auto& entry : kEventEncodings) known.push_back(entry.first);
    throw OptionError({"encoding"},
                      concat("'", encoding, "' is unknown", suggest(encoding, known)));
  }
  const std::string extension = extension_of(name);
  if (file.view().starts_with("#!AER-DAT")) return EventFormat::aedat;
  if (file.view().starts_with("Event Stream") && !starts_as_text(file)) {
    return EventFormat::event_stream;
  }
  if (has_prophesee_header(file)) return EventFormat::prophesee;
  if (is_numpy(file)) return EventFormat::array;
  if (is_hdf5(file)) return EventFormat::hdf5;
  if (extension == ".txt" ? is_event_csv(file, true)
                          : starts_as_text(file) && is_event_csv(file, false)) {
    return EventFormat::text;
  }
  if (!encoding.empty()) return kEventEncodings.at(encoding);
  const auto usual = kEventExtensions.find(extension);
  return usual == kEventExtensions.end() || is_other_format(file) ? EventFormat::none
                                                                  : usual->second;
}

bool holds_events(const std::filesystem::path& path, const Bytes& file) {
  const EventFormat format = event_format(path, file);
  if (format != EventFormat::hdf5) return format != EventFormat::none;
  return naming(path, [&] {
    const Hdf5Node root(path);
    const std::array others = {"node", "spikes", "train", "test"};  // of NIR, SHD and DVS-Gesture
    return std::ranges::none_of(others, [&](const char* name) { return root.has(name); });
  });
}

bool has_event_extension(const std::filesystem::path& path) {
  return kEventExtensions.contains(extension_of(path));
}

}  // namespace snn

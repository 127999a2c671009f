#include "data/formats/audio_file.h"

#include "snn/core/error.h"

#ifdef SNN_WITH_AUDIO

#include <sndfile.h>

#include <algorithm>
#include <mutex>

#include "files/byte_reader.h"

namespace snn {
namespace {

// libsndfile's view of some bytes as a file.
struct AudioStream {
  std::string_view bytes;
  sf_count_t position = 0;

  static AudioStream& of(void* self) { return *static_cast<AudioStream*>(self); }
  static sf_count_t size(void* self) { return std::ssize(of(self).bytes); }
  static sf_count_t tell(void* self) { return of(self).position; }
  static sf_count_t seek(sf_count_t offset, int whence, void* self) {
    const sf_count_t from = whence == SEEK_SET ? 0 : whence == SEEK_CUR ? tell(self) : size(self);
    return of(self).position = from + std::clamp(offset, -from, size(self) - from);
  }
  static sf_count_t read(void* out, sf_count_t count, void* self) {
    const size_t copied =
        of(self).bytes.copy(static_cast<char*>(out), std::max<sf_count_t>(count, 0), tell(self));
    of(self).position += static_cast<sf_count_t>(copied);
    return static_cast<sf_count_t>(copied);
  }
};

// libsndfile reads what is left of such a file without a word. Programs that write to a pipe state
// a size of about 2 or 4 GB, which means that they do not know it.
void refuse_cut_wave(std::string_view file) {
  constexpr uint64_t kUnknownSize = 0x7FFF0000;
  if (!file.starts_with("RIFF")) return;
  for (uint64_t at = 12; at + 8 <= file.size();) {
    const uint64_t size = load_le<uint32_t>(&file[at + 4]), present = file.size() - at - 8;
    if (file.substr(at, 4) == "data") {
      if (size <= present + 1 || size >= kUnknownSize) return;
      throw FileError("the sound is cut off after ", present, " of ", size, " bytes");
    }
    at += 8 + size + size % 2;
  }
}

}  // namespace

Sound parse_audio(const Bytes& file) {
  refuse_cut_wave(file.view());
  AudioStream stream{file.view()};
  SF_VIRTUAL_IO calls{AudioStream::size, AudioStream::seek, AudioStream::read, nullptr,
                      AudioStream::tell};
  SF_INFO info{};
  static std::mutex opening;  // the error of a failed open is a global
  std::unique_lock lock(opening);
  const std::unique_ptr<SNDFILE, int (*)(SNDFILE*)> opened(
      sf_open_virtual(&calls, SFM_READ, &info, &stream), sf_close);
  if (!opened) throw FileError("cannot read it as audio: ", sf_strerror(nullptr));
  lock.unlock();

  constexpr sf_count_t kBlock = 4096;
  Sound sound{{}, info.channels, info.samplerate};
  std::vector<float> block(kBlock * info.channels);
  for (sf_count_t frames = 0; (frames = sf_readf_float(opened.get(), block.data(), kBlock)) > 0;) {
    sound.values.insert(sound.values.end(), block.begin(), block.begin() + frames * info.channels);
    if (std::ssize(sound.values) > Sound::kMaxValues) {
      throw FileError("past the limit of ", Sound::kMaxValues,
                      " values in a sound; cut it into clips");
    }
  }
  // MP3 only estimates its length.
  const bool stated =
      (info.format & SF_FORMAT_TYPEMASK) == SF_FORMAT_FLAC && info.frames < SF_COUNT_MAX;
  if (sf_error(opened.get()) != 0 ||
      (stated && std::ssize(sound.values) / info.channels < info.frames)) {
    throw FileError("the sound is damaged or cut off");
  }
  if (sound.values.empty()) throw FileError("the sound is empty");
  return sound;
}

}  // namespace snn

#else

snn::Sound snn::parse_audio(const Bytes& /*file*/) {
  throw FileError(
      "this build reads no audio; install libsndfile (Debian's libsndfile1-dev), and build again");
}

#endif

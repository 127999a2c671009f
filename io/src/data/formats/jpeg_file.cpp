#include "data/formats/jpeg_file.h"

#ifdef SNN_WITH_JPEG

#include <algorithm>
#include <array>
#include <csetjmp>
#include <cstdio>
// libjpeg's headers need those above, and each other in this order.
// clang-format off
#include <jpeglib.h>
#include <jerror.h>
// clang-format on

#include "data/formats/png_file.h"
#include "files/array.h"

namespace snn {
namespace {

// The tag Orientation, from 1 to 8, in the first directory of Exif's TIFF structure; else 1.
int exif_orientation(std::string_view segment) {
  constexpr std::string_view kExif("Exif\0\0", 6);
  constexpr uint32_t kOrientation = 0x112;
  if (!segment.starts_with(kExif)) return 1;
  const std::string_view tiff = segment.substr(kExif.size());
  const auto number = [&](size_t at, size_t size) {
    uint32_t value = 0;
    for (size_t k = 0; k < size && at + size <= tiff.size(); ++k) {
      value = value << 8 | static_cast<uint8_t>(tiff[at + (tiff[0] == 'I' ? size - 1 - k : k)]);
    }
    return value;
  };
  const size_t directory = number(4, 4);
  for (size_t k = 0; k < number(directory, 2); ++k) {
    const size_t entry = directory + 2 + 12 * k;
    const auto value = static_cast<int>(number(entry + 8, 2));
    if (number(entry, 2) == kOrientation && value >= 1 && value <= 8) return value;
  }
  return 1;
}

class JpegReader {
 public:
  explicit JpegReader(Bytes file) : file_(std::move(file)) {
    info_.err = jpeg_std_error(&errors_);
    info_.client_data = this;
    errors_.error_exit = on_error;
    errors_.emit_message = on_message;
    progress_.progress_monitor = on_progress;
  }
  JpegReader(const JpegReader&) = delete;
  JpegReader& operator=(const JpegReader&) = delete;
  ~JpegReader() { jpeg_destroy_decompress(&info_); }

  int64_t height = 0, width = 0;
  int orientation = 1;

  void read_header() {
    guarded([&] {
      jpeg_create_decompress(&info_);
      info_.progress = &progress_;
      jpeg_mem_src(&info_, file_.data(), file_.size());
      jpeg_save_markers(&info_, JPEG_APP0 + 1, 0xFFFF);
      jpeg_read_header(&info_, TRUE);
    });
    height = info_.image_height;
    width = info_.image_width;
    for (auto* marker = info_.marker_list; marker && orientation == 1; marker = marker->next) {
      orientation = exif_orientation({reinterpret_cast<char*>(marker->data), marker->data_length});
    }
  }

  /// Red, green and blue for each pixel.
  std::vector<uint8_t> read_pixels() {
    const int64_t stored = info_.num_components == 4 ? 4 : 3;
    std::vector<uint8_t> pixels(height * width * stored);
    guarded([&] {
      info_.out_color_space = stored == 4 ? JCS_CMYK : JCS_RGB;
      jpeg_start_decompress(&info_);
      while (info_.output_scanline < info_.output_height) {
        JSAMPROW row = &pixels[info_.output_scanline * width * stored];
        jpeg_read_scanlines(&info_, &row, 1);
      }
    });
    // Inks are stored inverted, as Adobe does it.
    for (int64_t k = 0; stored == 4 && k < 3 * height * width; ++k) {
      pixels[k] =
          static_cast<uint8_t>((pixels[k / 3 * 4 + k % 3] * pixels[k / 3 * 4 + 3] + 127) / 255);
    }
    return pixels;
  }

 private:
  /// libjpeg leaves `calls` by a long jump on an error, so they may own nothing.
  template <class Calls>
  void guarded(const Calls& calls) {
    if (setjmp(jump_) != 0) throw FileError("damaged JPEG: ", problem_.data());
    calls();
  }

  static void on_error(j_common_ptr info) {
    auto* reader = static_cast<JpegReader*>(info->client_data);
    info->err->format_message(info, reader->problem_.data());
    std::longjmp(reader->jump_, 1);
  }

  // After most warnings libjpeg would make up the pixels that it lacks.
  static void on_message(j_common_ptr info, int level) {
    constexpr std::array kHarmless = {JWRN_EXTRANEOUS_DATA, JWRN_JFIF_MAJOR, JWRN_ADOBE_XFORM,
                                      JWRN_NOT_SEQUENTIAL};
    if (level < 0 && std::ranges::count(kHarmless, info->err->msg_code) == 0) on_error(info);
  }

  // Each scan of a progressive file costs a pass over the whole image.
  static void on_progress(j_common_ptr info) {
    constexpr int kMaxScans = 500;
    auto* reader = static_cast<JpegReader*>(info->client_data);
    if (reader->info_.input_scan_number <= kMaxScans) return;
    std::snprintf(reader->problem_.data(), reader->problem_.size(), "more than %d scans",
                  kMaxScans);
    std::longjmp(reader->jump_, 1);
  }

  Bytes file_;
  jpeg_decompress_struct info_{};
  jpeg_error_mgr errors_{};
  jpeg_progress_mgr progress_{};
  std::jmp_buf jump_{};
  std::array<char, JMSG_LENGTH_MAX> problem_{};
};

}  // namespace

Array parse_jpeg(const Bytes& file, bool colour) {
  JpegReader reader(file);
  reader.read_header();
  const int64_t area = reader.height * reader.width, channels = colour ? 3 : 1;
  if (area > kMaxImagePixels) throw FileError("an image of more than ", kMaxImagePixels, " pixels");
  const auto pixels = reader.read_pixels();

  // Orientations 5 to 8 swap the axes. Then 2, 3, 6 and 7 mirror x, and 3, 4, 7 and 8 mirror y.
  const bool swapped = reader.orientation > 4;
  const int turn = (reader.orientation - 1) % 4;
  const int64_t height = swapped ? reader.width : reader.height, width = area / height;
  std::string levels(channels * area, 0);
  for (int64_t y = 0; y < height; ++y) {
    for (int64_t x = 0; x < width; ++x) {
      const int64_t row = turn >= 2 ? height - 1 - y : y,
                    column = turn == 1 || turn == 2 ? width - 1 - x : x;
      const uint8_t* rgb = &pixels[3 * (swapped ? column * height + row : row * width + column)];
      for (int64_t c = 0; c < channels; ++c) {
        levels[c * area + y * width + x] =
            static_cast<char>(colour ? rgb[c] : luma(rgb[0], rgb[1], rgb[2]));
      }
    }
  }
  return dense_array(*find_type(&ElementType::torch, "uint8"), {channels, height, width},
                     Bytes(std::move(levels)));
}

}  // namespace snn

#else

snn::Array snn::parse_jpeg(const Bytes& /*file*/, bool /*colour*/) {
  throw FileError(
      "this build reads no JPEG; install libjpeg-turbo (Debian's libjpeg-dev), and build again");
}

#endif

#include "data/formats/png_file.h"

#include <png.h>

#include <array>
#include <csetjmp>
#include <cstring>
#include <limits>

#include "files/array.h"

namespace snn {
namespace {

template <class Level>
struct Rgba {
  Level red, green, blue, alpha;
};

/// libpng's full interface. Its simplified one would change the stored levels by a gamma.
class PngReader {
 public:
  explicit PngReader(std::string_view file) : unread_(file) {
    png_ = png_create_read_struct(PNG_LIBPNG_VER_STRING, this, on_error, ignore_warning);
    info_ = png_create_info_struct(png_);
    if (info_ == nullptr) throw std::bad_alloc();
    png_set_read_fn(png_, this, on_read);
  }
  PngReader(const PngReader&) = delete;
  PngReader& operator=(const PngReader&) = delete;
  ~PngReader() { png_destroy_read_struct(&png_, &info_, nullptr); }

  /// Returns the height and the width.
  std::pair<int64_t, int64_t> read_header() {
    guarded([&] {
      // Skips all chunks but the pixels, their palette and their transparency.
      png_set_keep_unknown_chunks(png_, PNG_HANDLE_CHUNK_NEVER, nullptr, -1);
      png_set_user_limits(png_, PNG_UINT_31_MAX, PNG_UINT_31_MAX);
      png_read_info(png_, info_);
    });
    return {png_get_image_height(png_, info_), png_get_image_width(png_, info_)};
  }

  bool is_deep() const { return png_get_bit_depth(png_, info_) == 16; }

  template <class Level>
  std::vector<Rgba<Level>> read_pixels(int64_t height, int64_t width) {
    std::vector<Rgba<Level>> pixels(height * width);
    guarded([&] {
      png_set_expand(png_);
      sizeof(Level) == 1 ? png_set_strip_16(png_) : png_set_swap(png_);
      png_set_gray_to_rgb(png_);
      png_set_add_alpha(png_, std::numeric_limits<Level>::max(), PNG_FILLER_AFTER);
      const int passes = png_set_interlace_handling(png_);
      png_read_update_info(png_, info_);
      for (int64_t row = 0; row < passes * height; ++row) {
        png_read_row(png_, reinterpret_cast<png_bytep>(&pixels[row % height * width]), nullptr);
      }
    });
    return pixels;
  }

 private:
  /// libpng leaves `calls` by a long jump on an error, so they may own nothing.
  template <class Calls>
  void guarded(const Calls& calls) {
    if (setjmp(png_jmpbuf(png_)) != 0) throw FileError("damaged PNG: ", problem_);
    calls();
  }

  static void on_error(png_structp png, const char* problem) {
    static_cast<PngReader*>(png_get_error_ptr(png))->problem_ = problem;
    png_longjmp(png, 1);
  }

  static void ignore_warning(png_structp /*png*/, const char* /*problem*/) {}

  static void on_read(png_structp png, png_bytep out, size_t size) {
    std::string_view& unread = static_cast<PngReader*>(png_get_io_ptr(png))->unread_;
    if (size > unread.size()) png_error(png, "the file is cut off");
    unread.remove_prefix(unread.copy(reinterpret_cast<char*>(out), size));
  }

  std::string_view unread_;
  std::string problem_;
  png_structp png_ = nullptr;
  png_infop info_ = nullptr;
};

template <class Level>
Array png_levels(PngReader& reader, int64_t channels, int64_t height, int64_t width) {
  constexpr uint32_t kFull = std::numeric_limits<Level>::max();
  const int64_t area = height * width;
  std::string levels(channels * area * sizeof(Level), 0);
  bool has_black = false, has_clear = false;
  for (int64_t at = 0; const auto pixel : reader.read_pixels<Level>(height, width)) {
    const uint32_t grey = luma(pixel.red, pixel.green, pixel.blue);
    const std::array<uint32_t, 3> values = {channels > 1 ? pixel.red : grey, pixel.green,
                                            pixel.blue};
    for (int64_t c = 0; c < channels; ++c) {
      const auto level = static_cast<Level>((values[c] * pixel.alpha + kFull / 2) / kFull);
      std::memcpy(&levels[(c * area + at) * sizeof(Level)], &level, sizeof(Level));
    }
    ++at;
    has_black = has_black || (grey == 0 && pixel.alpha > 0);
    has_clear = has_clear || pixel.alpha == 0;
  }
  if (has_black && has_clear) {
    warn_once(
        "a PNG image has black on a transparent background, which is read as black too; save it "
        "with an opaque background");
  }
  return dense_array(*find_type(&ElementType::torch, sizeof(Level) == 1 ? "uint8" : "uint16"),
                     {channels, height, width}, Bytes(std::move(levels)));
}

}  // namespace

bool is_png(const Bytes& file) { return file.view().starts_with("\x89PNG"); }

Array parse_png(const Bytes& file, bool colour, bool deep) {
  PngReader reader(file.view());
  const auto [height, width] = reader.read_header();
  if (height * width > kMaxImagePixels)
    throw FileError("an image of more than ", kMaxImagePixels, " pixels");
  const auto levels = deep && reader.is_deep() ? png_levels<uint16_t> : png_levels<uint8_t>;
  return levels(reader, colour ? 3 : 1, height, width);
}

}  // namespace snn

#include "data/formats/png_file.h"

#include <png.h>

#include "files/array.h"

namespace snn {

bool is_png(const Bytes& file) { return file.view().starts_with("\x89PNG"); }

Array parse_png(const Bytes& file) {
  constexpr int64_t kMaxPixels = int64_t{1} << 26;
  png_image image{.version = PNG_IMAGE_VERSION};
  const std::unique_ptr<png_image, decltype(&png_image_free)> closer(&image, png_image_free);
  const auto check = [&](int succeeded) {
    if (!succeeded) throw FileError("damaged PNG: ", image.message);
  };
  check(png_image_begin_read_from_memory(&image, file.data(), file.size()));
  const int64_t height = image.height, width = image.width;
  if (height * width > kMaxPixels) throw FileError("an image of more than ", kMaxPixels, " pixels");
  image.format = PNG_FORMAT_GRAY;
  std::string levels(height * width, 0);
  check(png_image_finish_read(&image, nullptr, levels.data(), 0, nullptr));
  return dense_array(*find_type(&ElementType::torch, "uint8"), {1, height, width},
                     Bytes(std::move(levels)));
}

}  // namespace snn

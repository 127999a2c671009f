#include <zlib.h>

#include "data/formats/idx.h"
#include "data/formats/png_file.h"
#include "support.h"

namespace snn {
namespace {

using namespace std::string_literals;

std::string big_endian(uint32_t number) {
  return {static_cast<char>(number >> 24), static_cast<char>(number >> 16),
          static_cast<char>(number >> 8), static_cast<char>(number)};
}

/// One zlib stream, or one member of a gzip file.
std::string deflated(std::string plain, bool gzip) {
  std::string packed(plain.size() + plain.size() / 100 + 100, '\0');
  z_stream stream{};
  deflateInit2(&stream, 0, Z_DEFLATED, MAX_WBITS + (gzip ? 16 : 0), 8, Z_DEFAULT_STRATEGY);
  stream.next_in = reinterpret_cast<Bytef*>(plain.data());
  stream.avail_in = plain.size();
  stream.next_out = reinterpret_cast<Bytef*>(packed.data());
  stream.avail_out = packed.size();
  deflate(&stream, Z_FINISH);
  deflateEnd(&stream);
  return packed.substr(0, stream.total_out);
}

std::string png_chunk(const std::string& name_and_data) {
  const auto* bytes = reinterpret_cast<const Bytef*>(name_and_data.data());
  return big_endian(name_and_data.size() - 4) + name_and_data +
         big_endian(crc32_z(0, bytes, name_and_data.size()));
}

struct Png {
  enum Colour : char { grey = 0, rgb = 2, palette = 3, grey_alpha = 4, rgba = 6 };
  Colour colour = grey;
  char depth = 8;
  uint32_t width = 1, height = 1;
  bool interlaced = false;
  std::string chunks = {};

  /// `rows` are given without the first one's filter byte.
  std::vector<double> levels(const std::string& rows) const {
    const std::string header = "IHDR" + big_endian(width) + big_endian(height) +
                               std::string{depth, colour, 0, 0, static_cast<char>(interlaced)};
    return parse_png(Bytes("\x89PNG\r\n\x1A\n" + png_chunk(header) + chunks +
                           png_chunk("IDAT" + deflated('\0' + rows, false)) + png_chunk("IEND")))
        .to_doubles();
  }
};

using testing::ElementsAre;

TEST(Png, LevelsAreTheStoredOnesAtAnyDepthAndGamma) {
  EXPECT_THAT(Png().levels("\x40"), ElementsAre(64));
  EXPECT_THAT(Png{.depth = 16}.levels("\x40\x40"), ElementsAre(64));
  EXPECT_THAT(Png{.chunks = png_chunk("gAMA" + big_endian(100000))}.levels("\x40"),
              ElementsAre(64));
  EXPECT_THAT((Png{.depth = 2, .width = 4}.levels("\x1B")), ElementsAre(0, 85, 170, 255));
  EXPECT_THAT((Png{.width = 2, .height = 2, .interlaced = true}.levels("\1\0\2\0\3\4"s)),
              ElementsAre(1, 2, 3, 4));
}

TEST(Png, ColoursAreWeighedAsPillowWeighsThem) {
  const std::string primaries = "\xFF\0\0\0\xFF\0\0\0\xFF"s;
  EXPECT_THAT((Png{.colour = Png::rgb, .width = 3}.levels(primaries)), ElementsAre(76, 150, 29));
  const Png indexed{.colour = Png::palette, .width = 2, .chunks = png_chunk("PLTE" + primaries)};
  EXPECT_THAT(indexed.levels("\2\0"s), ElementsAre(29, 76));
}

TEST(Png, TransparencyIsBlackAndLostInkIsReported) {
  const test::Warnings warnings;
  const Png translucent{.colour = Png::grey_alpha, .width = 3};
  EXPECT_THAT(translucent.levels("\xC8\xFF\xC8\x33\xC8\0"s), ElementsAre(200, 40, 0));
  EXPECT_EQ(warnings.text(), "");
  EXPECT_THAT((Png{.colour = Png::rgba, .width = 2}.levels("\0\0\0\xFF\0\0\0\0"s)),
              ElementsAre(0, 0));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("black on a transparent background"));
}

TEST(Png, NamesWhatIsWrong) {
  EXPECT_ERROR((Png{.width = 1 << 14, .height = 1 << 13}.levels("")), FileError,
               "more than 67108864");
  EXPECT_ERROR(Png{.height = 2}.levels("\1"), FileError, "damaged PNG");
}

TEST(Idx, ReadsEveryElementType) {
  const auto values = [](char type, const std::string& two) {
    const Bytes file("\0\0"s + type + '\1' + big_endian(2) + two);
    EXPECT_TRUE(is_idx(file));
    return parse_idx(file).to_doubles();
  };
  EXPECT_THAT(values(0x09, "\xFF\2"), ElementsAre(-1, 2));
  EXPECT_THAT(values(0x0B, "\xFF\xFE\1\0"s), ElementsAre(-2, 256));
  EXPECT_THAT(values(0x0C, big_endian(70000) + big_endian(1)), ElementsAre(70000, 1));
  EXPECT_THAT(values(0x0D, "\x3F\xC0\0\0\xC0\0\0\0"s), ElementsAre(1.5, -2));
  EXPECT_THAT(values(0x0E, "\x3F\xF8\0\0\0\0\0\0\xC0\0\0\0\0\0\0\0"s), ElementsAre(1.5, -2));
}

TEST(Idx, AGzipFileMayHaveSeveralMembers) {
  constexpr uint32_t kCount = 100'000;
  std::string plain = "\0\0\x08\1"s + big_endian(kCount);
  for (uint32_t i = 0; i < kCount; ++i) plain += static_cast<char>(i % 251);
  // The later cuts end a member at every place around the end of the decoder's first piece.
  std::vector<size_t> cuts = {0, 3, plain.size()};
  for (size_t cut = 65500; cut < 65540; ++cut) cuts.push_back(cut);
  for (const size_t cut : cuts) {
    const std::string members =
        deflated(plain.substr(0, cut), true) + deflated(plain.substr(cut), true);
    EXPECT_TRUE(parse_idx(Bytes(members + "\0\0"s)).bytes.view() == plain.substr(8)) << cut;
    EXPECT_ERROR(parse_idx(Bytes(members.substr(0, members.size() - 1))), FileError, "cut off");
  }
  EXPECT_ERROR(parse_idx(Bytes(deflated("t,x,y,p\n", true))), FileError, "unpack it first");
}

}  // namespace
}  // namespace snn

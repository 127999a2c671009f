#include "events/formats/prophesee_header.h"

#include <charconv>
#include <map>

#include "files/text.h"

namespace snn {
namespace {

// Lines of "% key value", in lower case. A key that is missing gives "".
using HeaderFields = std::map<std::string, std::string>;

HeaderFields header_fields(std::string_view header) {
  HeaderFields fields;
  for (ByteReader lines{Bytes(lower_case(header))}; !lines.done();) {
    const std::string_view line = trim(lines.line().substr(1));
    const size_t end = std::min(line.find_first_of(" \t"), line.size());
    fields[std::string(line.substr(0, end))] = trim(line.substr(end));
  }
  return fields;
}

// What a camera records, for headers that give only the number of its kind.
struct CameraSystem {
  std::string encoding;
  Sensor sensor;
};

CameraSystem camera_system(int64_t id) {
  const auto among = [&](std::initializer_list<int> ids) {
    return std::ranges::count(ids, id) > 0;
  };
  if (among({21, 23, 25, 28, 29, 33, 34, 35, 41, 151, 153, 161, 162})) return {"evt2", {640, 480}};
  if (among({26, 31, 39})) return {"evt2", {1280, 720}};
  if (among({40})) return {"evt3", {640, 480}};
  if (among({30, 46, 48, 49, 50})) return {"evt3", {1280, 720}};
  return {};
}

Sensor stated_sensor(HeaderFields& fields, const EventHints& hints) {
  const std::string &geometry = fields["geometry"], &format = fields["format"];
  Sensor found;
  for (const Sensor& one :
       {Sensor{size_after(geometry, ""), size_after(geometry, "x")},
        Sensor{size_after(format, "width="), size_after(format, "height=")},
        Sensor{size_after(fields["width"], ""), size_after(fields["height"], "")}}) {
    if (one.width == 0) continue;
    if (found.width > 0 && (found.width != one.width || found.height != one.height)) {
      if (hints.sensor.width > 0) return hints.sensor;
      throw FileError("the header gives the sensor two sizes, ", found.width, "x", found.height,
                      " and ", one.width, "x", one.height, "; set the option 'sensor'");
    }
    found = one;
  }
  return found;
}

Sensor plugin_sensor(const std::string& plugin) {
  if (plugin.find("gen3") != std::string::npos) return {640, 480};
  if (plugin.find("gen4") != std::string::npos) return {1280, 720};
  return {};
}

// The data of DAT starts with the type of its events, and their size.
bool starts_as_dat(std::string_view data) {
  return data.size() >= 2 && static_cast<uint8_t>(data[0]) < 16 && data[1] == 8;
}

// Only version 2 uses the top 11 bits of an address.
std::string dat_version(const std::string& stated, std::string_view data) {
  if (stated == "0" || stated == "1") return "dat1";
  if (stated == "2") return "dat2";
  data = data.substr(0, size_t{1} << 23);
  for (size_t i = 2; stated.empty() && i + 8 <= data.size(); i += 8) {
    if (load_le<uint32_t>(&data[i + 4]) >> 21 != 0) return "dat2";
  }
  if (data.size() <= 2) return "dat2";
  throw FileError(
      "the header says neither Version 1 nor 2, which pack x and y differently; set the ",
      "option 'encoding' to dat1 or dat2");
}

// Older cameras swap the halves of each word. In a word of time, the unused half shows which is
// which.
std::string evt21_order(HeaderFields& fields, std::string_view data) {
  const std::string stated = fields["format"] + fields["endianness"];
  if (stated.find("legacy") != std::string::npos) return "evt21_legacy";
  if (stated.find("little") != std::string::npos || data.size() < 8) return "evt21";
  const auto is_time = [](uint64_t word) { return word >> 60 == 8 && word << 32 == 0; };
  int votes = 0;
  for (size_t i = 0; i + 8 <= std::min<size_t>(data.size(), 1 << 20); i += 8) {
    const auto word = load_le<uint64_t>(&data[i]);
    votes += is_time(word) - is_time(std::rotl(word, 32));
  }
  if (votes != 0) return votes > 0 ? "evt21" : "evt21_legacy";
  throw FileError("the header does not give the endianness of EVT 2.1; set the option 'encoding' ",
                  "to evt21 or evt21_legacy");
}

std::string stated_encoding(HeaderFields& fields, const CameraSystem& system,
                            std::string_view data) {
  std::string name = fields["format"].substr(0, fields["format"].find(';'));
  if (name.empty() && !fields["evt"].empty()) name = "evt" + fields["evt"];
  // A DAT file that was made from a raw one may repeat that one's header.
  const bool says_dat = fields.contains("version") || fields.contains("data");
  if (name.empty() && !says_dat) name = system.encoding;
  if ((says_dat && name.empty()) || ((says_dat || name.empty()) && starts_as_dat(data))) {
    return dat_version(fields["version"], data);
  }
  if (name.ends_with(".0")) name.resize(name.size() - 2);
  if (name == "evt21" || name == "evt2.1") return evt21_order(fields, data);
  if (name == "evt2" || name == "evt3") return name;
  if (!name.empty()) {
    throw FileError("the encoding '", name.substr(0, 40), "' is not supported; convert the file ",
                    "to EVT 2.0, 2.1 or 3.0");
  }
  throw FileError(
      "expected a Prophesee header, whose lines start with '% ' and name the encoding; ",
      "without one, set the option 'encoding' to dat1, dat2, evt2, evt21 or evt3");
}

}  // namespace

PropheseeHeader::PropheseeHeader(ByteReader& in, const EventHints& hints) {
  HeaderFields fields = header_fields(take_header(in, "% ", "% end"));
  const CameraSystem system = camera_system(size_after(fields["system_id"], ""));
  encoding = hints.encoding.empty() ? stated_encoding(fields, system, in.rest()) : hints.encoding;
  sensor = stated_sensor(fields, hints);
  if (sensor.width == 0) sensor = system.sensor;
  if (sensor.width == 0) sensor = plugin_sensor(fields["plugin_name"]);
  const std::string& t0 = fields["t0"];
  std::from_chars(t0.data(), t0.data() + t0.size(), start);
  if (start < 0 || start > EventDecoder::kMaxTime) throw FileError("damaged: t0 is ", start);
}

}  // namespace snn

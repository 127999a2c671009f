#include "report/formats/tensorboard.h"

#include "files/byte_reader.h"
#include "files/text.h"

namespace snn {
namespace {

// CRC-32C, rotated and offset as TFRecord has it.
uint32_t masked_crc(std::string_view bytes) {
  uint32_t crc = ~0U;
  for (const char byte : bytes) {
    crc ^= static_cast<uint8_t>(byte);
    for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ (crc & 1 ? 0x82F63B78 : 0);
  }
  return std::rotr(~crc, 15) + 0xA282EAD8;
}

std::string tf_record(const std::string& message) {
  std::string record;
  append_le<uint64_t>(record, message.size());
  append_le(record, masked_crc(record));
  record += message;
  append_le(record, masked_crc(message));
  return record;
}

// Protocol-buffer fields: a key of number and wire type, and then the value.
std::string proto_varint(uint64_t value) {
  std::string bytes;
  for (; value >= 0x80; value >>= 7) bytes += static_cast<char>(value | 0x80);
  return bytes + static_cast<char>(value);
}

std::string proto_field(int number, int64_t value) {
  return proto_varint(number << 3) + proto_varint(value);
}

std::string proto_field(int number, const std::string& bytes) {
  return proto_varint(number << 3 | 2) + proto_varint(bytes.size()) + bytes;
}

template <std::floating_point Real>
std::string proto_field(int number, Real value) {
  std::string bytes = proto_varint(number << 3 | (sizeof(Real) == 8 ? 1 : 5));
  append_le(bytes, value);
  return bytes;
}

}  // namespace

// Event {wall_time = 1, step = 2, file_version = 3,
//        summary = 5 {value = 1 {tag = 1, simple_value = 2}}, session_log = 7 {status = 1}}
std::string tensorboard_events(const std::vector<LoggedScalar>& scalars, bool restart) {
  const double start = scalars.empty() ? 0 : scalars[0].time;
  std::string file = tf_record(proto_field(1, start) + proto_field(3, "brain.Event:2"));
  if (restart) {
    constexpr int64_t kStart = 1;
    const std::string session =
        tf_record(proto_field(1, start) + proto_field(7, proto_field(1, kStart)));
    file += session + session;  // TensorBoard takes only a second start for a restart
  }
  for (const auto& [tag, step, time, value] : scalars) {
    const std::string named = proto_field(1, spell_out(tag, Spelling::for_people)) +
                              proto_field(2, static_cast<float>(value));
    file += tf_record(proto_field(1, time) + proto_field(2, step) +
                      proto_field(5, proto_field(1, named)));
  }
  return file;
}

}  // namespace snn

// A MIDI file is a run of chunks: MThd, then an MTrk of timed events for each track.
#include "music/formats/midi_file.h"

#include <algorithm>
#include <deque>
#include <map>

#include "files/byte_reader.h"

namespace snn {
namespace {

constexpr size_t kMaxMidiBytes = 64 << 20;
constexpr size_t kChannels = 16;
constexpr double kDefaultTempo = 0.5;  // seconds per quarter note

/// Seconds per quarter note, from each tick on.
using Tempos = std::map<int64_t, double>;

/// Seven bits a byte, with the top bit meaning "more".
uint32_t variable_number(ByteReader& in) {
  uint32_t number = 0;
  for (int length = 0; length < 4; ++length) {
    const auto byte = in.le<uint8_t>();
    number = number << 7 | (byte & 0x7F);
    if (byte < 0x80) return number;
  }
  throw FileError("a number at byte ", in.position(), " is longer than four bytes");
}

/// Reads the events of one track. Its notes are timed in ticks.
class Track {
 public:
  Track(Bytes chunk, int index, Tempos& tempos) : in_(std::move(chunk)), index_(index) {
    while (!in_.done() && read_event(tempos)) {
    }
    for (auto& channel : channels_) settle(channel, kUnended);
    end_forgotten_notes();
  }

  std::vector<Note> notes;
  int64_t tick = 0;

 private:
  static constexpr double kUnended = -1;

  /// A note-on, which has a place in `notes`, or a note-off.
  struct KeyEvent {
    double tick;
    std::optional<size_t> note;
  };
  /// The events of each pitch that have not been paired yet.
  using Channel = std::map<int, std::vector<KeyEvent>>;

  /// Returns false at the end of the track.
  bool read_event(Tempos& tempos) {
    tick += variable_number(in_);
    const auto first = in_.le<uint8_t>();
    if (first == 0xFF) return read_meta(tempos);
    if (first == 0xF0 || first == 0xF7) {
      in_.skip(variable_number(in_));
    } else if (first > 0xF0) {  // system messages are not valid in files, but occur
      in_.skip(first == 0xF2 ? 2 : first == 0xF1 || first == 0xF3 ? 1 : 0);
    } else {
      read_channel_event(first);
    }
    return true;
  }

  bool read_meta(Tempos& tempos) {
    const auto type = in_.le<uint8_t>();
    ByteReader data(in_.take(variable_number(in_)));
    if (type == 0x51 && data.remaining() == 3) {
      const int high = data.le<uint8_t>();
      const int microseconds = high << 16 | data.be<uint16_t>();
      if (microseconds > 0) tempos[tick] = microseconds * 1e-6;
    }
    return type != 0x2F;
  }

  /// Running status: an event may leave out the status byte of the channel event before it.
  void read_channel_event(uint8_t first) {
    if (first >= 0x80) status_ = first;
    if (status_ == 0) throw FileError("the event at byte ", in_.position(), " has no status");
    const int kind = status_ >> 4;
    const int number = (first >= 0x80 ? in_.le<uint8_t>() : first) & 0x7F;  // a pitch or controller
    const int velocity = kind == 0xC || kind == 0xD ? 0 : in_.le<uint8_t>() & 0x7F;
    const int channel = status_ & 0xF;
    const auto now = static_cast<double>(tick);
    if (kind == 0x9 && velocity > 0) {
      channels_[channel][number].push_back({now, notes.size()});
      notes.push_back({now, kUnended, number, velocity, index_, channel});
    } else if (kind == 0x8 || kind == 0x9) {
      channels_[channel][number].push_back({now, std::nullopt});
    } else if (kind == 0xB && (number == 120 || number >= 123)) {
      // All Sound Off, All Notes Off, and the changes of mode, which imply it.
      settle(channels_[channel], now);
    }
  }

  /// Ends the notes of a channel. Those that no note-off ends get `end`.
  void settle(Channel& channel, double end) {
    for (const auto& [pitch, events] : channel) {
      // Where a pitch is struck twice, some writers release it twice and others once.
      if (pair_up(events, /*one_each=*/true).empty()) continue;
      for (const size_t note : pair_up(events, /*one_each=*/false)) notes[note].end = end;
    }
    channel.clear();
  }

  /// Each note-off ends the oldest note, and unless `one_each` all others that began before its
  /// tick. Returns the notes that are left sounding.
  std::deque<size_t> pair_up(const std::vector<KeyEvent>& events, bool one_each) {
    std::deque<size_t> sounding;
    for (const KeyEvent& event : events) {
      if (event.note) {
        sounding.push_back(*event.note);
      } else if (!sounding.empty()) {
        do {
          notes[sounding.front()].end = event.tick;
          sounding.pop_front();
        } while (!one_each && !sounding.empty() && notes[sounding.front()].start < event.tick);
      }
    }
    return sounding;
  }

  /// A note that is never released lasts until the next of its channel, or it would hide the tune.
  void end_forgotten_notes() {
    std::array<double, kChannels> latest, next;
    latest.fill(static_cast<double>(tick));
    next = latest;
    for (auto note = notes.rbegin(); note != notes.rend(); ++note) {
      const int channel = note->channel;
      if (note->start < latest[channel])
        next[channel] = std::exchange(latest[channel], note->start);
      if (note->end == kUnended) note->end = next[channel];
    }
  }

  ByteReader in_;
  int index_;
  uint8_t status_ = 0;
  std::array<Channel, kChannels> channels_;
};

/// Turns ticks into quarter notes and seconds. The division fixes one, and the tempos the other.
class Timeline {
 public:
  Timeline(int division, const Tempos& tempos) {
    const int frames = 256 - (division >> 8);
    const double ticks_per_second = (frames == 29 ? 30 / 1.001 : frames) * (division & 0xFF);
    const auto pace = [&](double tempo) {
      return division < 0x8000 ? Time{1.0 / division, tempo / division}
                               : Time{1 / (ticks_per_second * tempo), 1 / ticks_per_second};
    };
    segments_[0] = {{}, pace(kDefaultTempo)};
    for (const auto& [tick, tempo] : tempos) {
      const auto from = static_cast<double>(tick);
      const Segment next{at(from), pace(tempo)};
      segments_[from] = next;
    }
  }

  struct Time {
    double quarters = 0, seconds = 0;
  };

  Time at(double tick) const {
    const auto& [from, segment] = *std::prev(segments_.upper_bound(tick));
    return {segment.start.quarters + (tick - from) * segment.per_tick.quarters,
            segment.start.seconds + (tick - from) * segment.per_tick.seconds};
  }

 private:
  struct Segment {
    Time start, per_tick;
  };
  std::map<double, Segment> segments_;
};

Bytes unwrap_riff(const Bytes& file) {
  ByteReader in(file);
  for (in.skip(12); in.remaining() >= 8;) {
    const bool found = in.text(4) == "data";
    const uint64_t size = in.le<uint32_t>();
    if (found) return in.take(size);
    in.skip(std::min<uint64_t>(size + size % 2, in.remaining()));
  }
  throw FileError("the RIFF wrapper has no data chunk");
}

Midi read_header(ByteReader& in) {
  if (!in.rest().starts_with("MThd")) throw FileError("not a MIDI file: it lacks the MThd header");
  in.skip(4);
  ByteReader header(in.take(in.be<uint32_t>()));
  Midi midi;
  midi.format = header.be<uint16_t>();
  midi.tracks = header.be<uint16_t>();
  midi.division = header.be<uint16_t>();
  if (midi.format > 2) throw FileError("unknown MIDI format ", midi.format, "; expected 0, 1 or 2");
  if ((midi.division & (midi.division < 0x8000 ? 0x7FFF : 0xFF)) == 0) {
    throw FileError("the time division is zero");
  }
  return midi;
}

}  // namespace

bool has_midi_extension(const std::filesystem::path& path) {
  return has_extension(path, {".mid", ".midi", ".rmi", ".kar", ".smf"});
}

bool is_midi(const Bytes& file) {
  const auto text = file.view();
  return text.starts_with("MThd") ||
         (text.size() >= 12 && text.starts_with("RIFF") && text.substr(8, 4) == "RMID");
}

Midi parse_midi(const Bytes& file) {
  if (file.size() > kMaxMidiBytes) throw FileError("past the limit of 64 MiB for a MIDI file");
  ByteReader in(is_midi(file) && file.data()[0] == 'R' ? unwrap_riff(file) : file);
  Midi midi = read_header(in);
  Tempos tempos;
  for (int index = 0; index < midi.tracks;) {
    if (in.remaining() < 8) {
      throw FileError("truncated: it has ", index, " of its ", midi.tracks, " tracks");
    }
    const bool is_track = in.text(4) == "MTrk";
    naming(concat("track ", index + 1), [&] {
      Bytes chunk = in.take(in.be<uint32_t>());
      if (!is_track) return;
      const Track track(std::move(chunk), index++, tempos);
      midi.notes.insert(midi.notes.end(), track.notes.begin(), track.notes.end());
      midi.ticks = std::max(midi.ticks, track.tick);
    });
  }
  const Timeline timeline(midi.division, midi.format == 2 ? Tempos() : tempos);
  for (Note& note : midi.notes) {
    note.start = timeline.at(note.start).quarters;
    note.end = timeline.at(note.end).quarters;
  }
  if (midi.format != 2) midi.seconds = timeline.at(static_cast<double>(midi.ticks)).seconds;
  return midi;
}

Midi read_midi(const std::filesystem::path& path) {
  const Bytes file = FileStore().open(path);
  return naming(path, [&] { return parse_midi(file); });
}

}  // namespace snn

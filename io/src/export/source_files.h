#pragma once

#include "export/exporting.h"
#include "export/head.h"

namespace snn::c {

/// What surrounds the stages of a program.
struct Interface {
  Flow input, output;  // the second is stored, in torch's order
  bool binary_events;
  ExportNotes notes;
  /// Null unless it learns.
  const Head* head;
  uint32_t fingerprint;
};

struct SourceFiles {
  std::map<std::string, std::string> texts;  // by name
  int64_t flash_bytes, ram_bytes;
};

/// model.h, model.c and main.c.
SourceFiles source_files(Program& program, const Interface& interface);

}  // namespace snn::c

// Uninitialised memory in equal parts, each aligned to 64 bytes.
#pragma once

#include <cstdint>
#include <memory>

#include "kernel.hpp"

namespace mfoe {

class Scratch {
  public:
    // `extra` bytes follow the last part. One allocation is handed back warm from call to call.
    Scratch(Index parts, Index bytes, Index extra = 0)
        : stride((bytes + 63) / 64 * 64), memory(new char[64 + parts * stride + extra]) {}

    void* operator[](Index part) const {
        return memory.get() + (-reinterpret_cast<std::uintptr_t>(memory.get()) & 63) + part * stride;
    }

  private:
    Index stride;
    std::unique_ptr<char[]> memory;
};

}  // namespace mfoe

#pragma once

#include <copool/core/inventory.hpp>

#include <functional>
#include <memory>

/// The process's list of pools, semaphores and breakers, which the `Registry` reads.
namespace copool::detail::pool_registry {

/// An entry in the list, for as long as it exists. Its destruction waits for a `take`.
using Registration = std::shared_ptr<void>;

/// `describe` adds its owner to an inventory. It may be called on any thread.
[[nodiscard]] Registration add(std::function<void(Inventory&)> describe);

Inventory take();

}  // namespace copool::detail::pool_registry

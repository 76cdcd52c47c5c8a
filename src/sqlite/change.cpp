#include "sqlite/change.hpp"

#include "sqlite/connect.hpp"
#include "sqlite/integrity.hpp"
#include "sqlite/migrate.hpp"
#include "sqlite/mounts.hpp"

namespace copool::detail {
namespace {

class Open final : public Change {
 public:
  Open(fs::path path, bool again) : path_(std::move(path)), again_(again) {}

  void prepare(const Storage& storage, const Errand&) override {
    if (!again_ && storage.database() != nullptr) {
      raise(DbError::Interact, "the pool is already open on {}: use reopen",
            storage.path().native());
    }
  }
  void apply(Storage& storage, bool, const Errand& errand) override {
    storage.move_to(path_, errand.stop);
  }
  Effect effect() const override { return Effect::Opens; }

 private:
  const fs::path path_;
  const bool again_;
};

class Close final : public Change {
 public:
  void apply(Storage& storage, bool, const Errand&) override { storage.close(); }
  Effect effect() const override { return Effect::Closes; }
};

class Swap final : public Change {
 public:
  explicit Swap(SwapSource source) : source_(std::move(source)) {}

  void prepare(const Storage& storage, const Errand& errand) override {
    if (storage.path().empty()) throw SqlError(not_open());
    if (errand.options.read_only) {
      raise(DbError::Other, "the pool is read_only, so {} stays as it is", storage.path().native());
    }
    if (!storage.in_memory()) check_replaceable(storage.path());
    const std::optional<fs::path> folder =
        storage.in_memory() ? files::temporary_folder() : storage.path().parent_path();
    if (!folder) raise(DbError::Other, "{}", files::no_temporary_folder);
    files::Scratch::sweep(*folder);
    scratch_ = std::make_unique<files::Scratch>(*folder);

    const fs::path from = source_.locate ? files::resolve(source_.locate()) : fs::path();
    if (!from.empty()) {
      if (!storage.in_memory() && is_part_of(storage.path(), from)) {
        raise(DbError::Other, "cannot restore from {}: it is the live database", from.native());
      }
      copy_to_file(*open_source(from, errand), scratch_->file(), errand);
    }
    finish_staging(from, errand);
    if (const std::optional<FileAccess> access = storage.access()) {
      access->apply_to(scratch_->file(), storage.path(), errand.setting.log);
    }
    files::sync(scratch_->file());
  }

  void apply(Storage& storage, bool corrupt, const Errand& errand) override {
    storage.swap_in(std::move(scratch_), corrupt, errand);
  }
  Effect effect() const override { return Effect::Keeps; }

 private:
  static void check_source(Session& staged, const fs::path& from, const Errand& errand) {
    const Result<void> sound = check_integrity(staged, from);
    if (sound) return;
    const std::string& fault = sound.error().message();
    if (errand.asked.allow_repairable_faults)
      return errand.setting.log.warn("restoring: {}", fault);
    throw SqlError(sqlite_error(
        sound.error().sqlite_code(),
        fault + ". To restore it and repair it afterwards, set allow_repairable_faults"));
  }

  void finish_staging(const fs::path& from, const Errand& errand) const {
    const auto staged = open_staged(scratch_->file(), errand);
    // Indexes and migrations may need the user's collations and functions.
    configure(*staged, errand.setting, Role::Writer);
    if (from.empty()) {
      staged->run_script("PRAGMA main.user_version = 0");  // so that the file has its first page
    } else {
      const Result<void> checked = attempt([&] { check_source(*staged, from, errand); });
      if (!checked) {
        throw SqlError(checked.error().with_context("cannot restore from " + from.native()));
      }
    }
    if (source_.edit) source_.edit(staged->sql());
    migrate(*staged, errand.options);
  }

  const SwapSource source_;
  std::unique_ptr<files::Scratch> scratch_;
};

}  // namespace

std::unique_ptr<Change> make_open(fs::path path) {
  return std::make_unique<Open>(std::move(path), /*again=*/false);
}

std::unique_ptr<Change> make_reopen(fs::path path) {
  return std::make_unique<Open>(std::move(path), /*again=*/true);
}

std::unique_ptr<Change> make_swap(SwapSource source) {
  return std::make_unique<Swap>(std::move(source));
}

std::unique_ptr<Change> make_close() { return std::make_unique<Close>(); }

}  // namespace copool::detail

#include "sqlite/lifecycle/lifecycle_op.hpp"

#include "sqlite/connection/integrity.hpp"
#include "sqlite/files/mounts.hpp"
#include "sqlite/lifecycle/overwrite.hpp"
#include "sqlite/storage/connect.hpp"
#include "sqlite/storage/migrate.hpp"

namespace copool::detail {
namespace {

class Open final : public LifecycleOp {
 public:
  Open(fs::path path, bool again) : path_(std::move(path)), again_(again) {}

  void prepare(const CurrentDatabase& current, const OperationContext&) override {
    if (!again_ && current.database() != nullptr) {
      raise(DbError::Interact, "the pool is already open on {}: use reopen",
            current.path().native());
    }
  }
  void apply(CurrentDatabase& current, bool, const OperationContext& operation) override {
    current.move_to(path_, operation.stop);
  }
  LifecycleEffect effect() const override { return LifecycleEffect::Opens; }

 private:
  const fs::path path_;
  const bool again_;
};

class Close final : public LifecycleOp {
 public:
  void apply(CurrentDatabase& current, bool, const OperationContext&) override { current.close(); }
  LifecycleEffect effect() const override { return LifecycleEffect::Closes; }
};

class Replace final : public LifecycleOp {
 public:
  explicit Replace(ReplacementSource source) : source_(std::move(source)) {}

  void prepare(const CurrentDatabase& current, const OperationContext& operation) override {
    if (current.path().empty()) throw SqlError(not_open());
    if (operation.options.read_only) {
      raise(DbError::Other, "the pool is read_only, so it cannot replace {}",
            current.path().native());
    }
    if (!current.in_memory()) check_replaceable(current.path());
    const std::optional<fs::path> folder =
        current.in_memory() ? files::temporary_folder() : current.path().parent_path();
    if (!folder) raise(DbError::Other, "{}", files::no_temporary_folder);
    files::Scratch::sweep(*folder);
    staged_ = std::make_unique<StagedFile>(*folder);

    const fs::path from = source_.locate ? files::resolve(source_.locate()) : fs::path();
    if (!from.empty()) {
      if (!current.in_memory() && is_part_of(current.path(), from)) {
        raise(DbError::Other, "cannot restore from {}: it is the live database", from.native());
      }
      copy_to_file(*open_source(from, operation), staged_->path(), operation);
    }
    finish_staging(from, operation);
    if (current.replaces_in_place())
      match_page_size(*folder, current.database()->page_size(), operation);
    staged_->finish(current.access(), current.path(), operation.context.log);
  }

  void apply(CurrentDatabase& current, bool corrupt, const OperationContext& operation) override {
    current.replace_with(std::move(staged_), corrupt, operation);
  }
  LifecycleEffect effect() const override { return LifecycleEffect::Replaces; }

 private:
  static void check_source(Session& staged, const fs::path& from,
                           const OperationContext& operation) {
    const Result<void> sound = check_integrity(staged, from);
    if (sound) return;
    const std::string& fault = sound.error().message();
    if (operation.asked.allow_repairable_faults)
      return operation.context.log.warn("restoring: {}", fault);
    throw SqlError(sqlite_error(
        sound.error().sqlite_code(),
        fault + ". To restore it and repair it afterwards, set allow_repairable_faults"));
  }

  void finish_staging(const fs::path& from, const OperationContext& operation) const {
    std::unique_ptr<Session> staged;
    const auto connect = [&]() -> Session& {
      staged.reset();  // it has an exclusive lock
      staged = open_staged(staged_->path(), operation);
      // Indexes and migrations may need the user's collations and functions.
      configure(*staged, operation.context, Role::Writer);
      return *staged;
    };
    connect();
    if (from.empty()) {
      staged->run_script("PRAGMA main.user_version = 0");  // so that the file has its first page
    } else {
      const Result<void> checked = attempt([&] { check_source(*staged, from, operation); });
      if (!checked) {
        throw SqlError(checked.error().with_context("cannot restore from " + from.native()));
      }
    }
    if (source_.edit) source_.edit(staged->sql());
    migrate(*staged, connect, operation.context, operation.stop);
  }

  /// A database in WAL mode cannot change its page size.
  void match_page_size(const fs::path& folder, int page_size, const OperationContext& operation) {
    std::unique_ptr<Session> staged = open_staged(staged_->path(), operation);
    if (staged->sql().query_one<int>("PRAGMA main.page_size") == page_size) return;
    configure(*staged, operation.context, Role::Writer);
    auto resized = std::make_unique<StagedFile>(folder);
    copy_with_page_size(*staged, resized->path(), page_size);
    staged.reset();
    staged_ = std::move(resized);
  }

  const ReplacementSource source_;
  std::unique_ptr<StagedFile> staged_;
};

}  // namespace

std::unique_ptr<LifecycleOp> make_open(fs::path path) {
  return std::make_unique<Open>(std::move(path), /*again=*/false);
}

std::unique_ptr<LifecycleOp> make_reopen(fs::path path) {
  return std::make_unique<Open>(std::move(path), /*again=*/true);
}

std::unique_ptr<LifecycleOp> make_replace(ReplacementSource source) {
  return std::make_unique<Replace>(std::move(source));
}

std::unique_ptr<LifecycleOp> make_close() { return std::make_unique<Close>(); }

}  // namespace copool::detail

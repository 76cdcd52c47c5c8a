#include "sqlite/lifecycle/storage_test.hpp"

#include <copool/snapshot/snapshot_store.hpp>

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <future>

namespace copool::test {
namespace {

/// Each has a private group with the number of their id.
struct User {
  uid_t id;
  std::vector<gid_t> groups;
};
constexpr gid_t team = 7000;
const User owner{7001, {}};
const User member{7002, {team}};
const User other_member{7003, {team}};
const User guest{7004, {}};
const User members_friend{7005, {member.id}};
const User owners_friend{7006, {owner.id}};

/// Runs `f` on a thread that is `user`. The C library's functions would change every thread.
template <class F>
auto as_user(const User& user, F f) {
  return std::async(std::launch::async,
                    [&] {
                      ::syscall(SYS_setgroups, user.groups.size(), user.groups.data());
                      ::syscall(SYS_setresgid, user.id, user.id, user.id);
                      ::syscall(SYS_setresuid, user.id, user.id, user.id);
                      return f();
                    })
      .get();
}

/// What each user may do with `file`.
std::string rights(const fs::path& file) {
  std::string all;
  for (const User& user : {owner, member, other_member, guest, members_friend, owners_friend}) {
    all += as_user(user, [&] {
      return fmt::format("{}{} ", ::access(file.c_str(), R_OK) == 0 ? 'r' : '-',
                         ::access(file.c_str(), W_OK) == 0 ? 'w' : '-');
    });
  }
  return all;
}

/// Sets an ACL by which the owner may read and write, the group may read, and `user` may do both.
void set_acl(const fs::path& path, const char* attribute, const User& user) {
  constexpr auto none = static_cast<std::uint32_t>(-1);
  const struct {
    posix_acl_xattr_header header;
    std::array<posix_acl_xattr_entry, 5> entries;
  } acl{{POSIX_ACL_XATTR_VERSION},
        {{{ACL_USER_OBJ, 7, none},
          {ACL_USER, 6, user.id},
          {ACL_GROUP_OBJ, 4, none},
          {ACL_MASK, 6, none},
          {ACL_OTHER, 0, none}}}};
  ASSERT_EQ(::setxattr(path.c_str(), attribute, &acl, sizeof(acl), 0), 0);
}

class AccessRights : public StorageTest {
 protected:
  void SetUp() override {
    if (::geteuid() != 0) GTEST_SKIP() << "acting as other users needs root";
    fs::permissions(dir.path(), fs::perms::all);
    make_database("app.db", 1);
    ASSERT_EQ(::chown(file.c_str(), owner.id, team), 0);
    ::chmod(file.c_str(), 0660);
  }

  /// Has `user` do everything that makes a new file, and expects each to have the same rights.
  void expect_rights_kept_by(const User& user) {
    const std::string before = rights(file);
    const fs::path backup = dir / "backup.db";
    const fs::path snapshot = as_user(user, [&] {
      asio::io_context own_io;
      const DbPool own(own_io.get_executor(), options);
      const SnapshotStore store(own, dir / "snapshots");
      value(Task(own_io, own.open(file)).get());
      value(Task(own_io, store.open()).get());
      value(Task(own_io, own.backup_to(backup)).get());
      const SnapshotInfo info = value(Task(own_io, store.create("")).get());
      value(Task(own_io, own.reset_to_empty()).get());
      value(Task(own_io, own.replace_with_file(backup)).get());
      value(Task(own_io, store.restore(info.id)).get());
      value(Task(own_io, own.close()).get());
      return info.path;
    });
    fs::permissions(snapshot.parent_path(), fs::perms::all);
    for (const fs::path& made : {file, backup, snapshot}) EXPECT_EQ(rights(made), before) << made;
    EXPECT_EQ(log.text(), "");
  }
};

TEST_F(AccessRights, AreKeptByAMemberOfTheGroup) {
  ASSERT_EQ(rights(file), "rw rw rw -- -- -- ");
  expect_rights_kept_by(member);
  struct stat status{};
  ::stat(file.c_str(), &status);
  EXPECT_EQ(status.st_gid, team);
  EXPECT_EQ(status.st_mode & 0777, 0660U);
}

TEST_F(AccessRights, AreKeptByAnOwnerWhoIsNotInTheGroup) { expect_rights_kept_by(owner); }

TEST_F(AccessRights, AnAclIsKeptByRoot) {
  set_acl(file, "system.posix_acl_access", guest);
  ASSERT_EQ(rights(file), "rw r- r- rw -- -- ");
  expect_rights_kept_by({0, {}});
}

TEST_F(AccessRights, AnAclIsKeptByAUserWhomItNames) {
  set_acl(file, "system.posix_acl_access", guest);
  expect_rights_kept_by(guest);
}

TEST_F(AccessRights, TheFoldersDefaultAclGivesNobodyMore) {
  set_acl(dir.path(), "system.posix_acl_default", guest);
  expect_rights_kept_by({0, {}});
}

TEST_F(AccessRights, AnIndexThatAnotherUserMadeDoesNotStopSnapshots) {
  fs::create_directory(dir / "snapshots");
  fs::permissions(dir / "snapshots", fs::perms::all);
  const SnapshotStore store(pool, dir / "snapshots");
  value(await(store.open()));
  value(await(store.list()));
  options.logger = LogCapture().logger();  // which hears that the index is rebuilt
  expect_rights_kept_by(member);
}

TEST_F(AccessRights, ARestoreOfADeletedFileBringsItsRightsBack) {
  const std::string before = rights(file);
  open();
  fs::remove(file);
  value(await(pool.replace_with_file(make_database("source.db", 2))));
  EXPECT_EQ(rights(file), before);
}

TEST_F(AccessRights, ABackupFromMemoryKeepsThoseOfTheFileThatItReplaces) {
  const std::string before = rights(file);
  value(try_open(":memory:"));
  value(await(pool.backup_to(file)));
  EXPECT_EQ(rights(file), before);
}

}  // namespace
}  // namespace copool::test

#include "sqlite/files/access.hpp"

#include <endian.h>
#include <linux/limits.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <cstring>

namespace copool::detail {
namespace {

constexpr const char* acl_attribute = "system.posix_acl_access";
constexpr std::uint32_t no_id = 0xffffffff;

/// The permissions for each tag and id, in the order that the kernel wants.
using Acl = std::map<std::pair<int, std::uint32_t>, mode_t>;

std::string read_attribute(const std::filesystem::path& file, const char* name) {
  std::string value(XATTR_SIZE_MAX, '\0');
  const ssize_t size = ::getxattr(file.c_str(), name, value.data(), value.size());
  return value.substr(0, size > 0 ? static_cast<std::size_t>(size) : 0);
}

bool write_attribute(const std::filesystem::path& file, const char* name, std::string_view value) {
  return ::setxattr(file.c_str(), name, value.data(), value.size(), 0) == 0;
}

/// Without `stored`, the ACL that means the same as `mode`.
Acl decode_acl(std::string_view stored, mode_t mode) {
  Acl acl{{{ACL_USER_OBJ, no_id}, mode >> 6 & 7},
          {{ACL_GROUP_OBJ, no_id}, mode >> 3 & 7},
          {{ACL_MASK, no_id}, mode >> 3 & 7},
          {{ACL_OTHER, no_id}, mode & 7}};
  posix_acl_xattr_entry entry{};
  for (std::size_t at = sizeof(posix_acl_xattr_header); at + sizeof(entry) <= stored.size();
       at += sizeof(entry)) {
    std::memcpy(&entry, stored.data() + at, sizeof(entry));
    acl[{le16toh(entry.e_tag), le32toh(entry.e_id)}] = le16toh(entry.e_perm);
  }
  return acl;
}

std::string encode_acl(const Acl& acl) {
  std::string stored;
  const auto append = [&](const auto& part) {
    stored.append(reinterpret_cast<const char*>(&part), sizeof(part));
  };
  append(posix_acl_xattr_header{htole32(POSIX_ACL_XATTR_VERSION)});
  for (const auto& [who, permissions] : acl) {
    append(posix_acl_xattr_entry{htole16(static_cast<std::uint16_t>(who.first)),
                                 htole16(static_cast<std::uint16_t>(permissions)),
                                 htole32(who.second)});
  }
  return stored;
}

}  // namespace

std::optional<FileAccess> FileAccess::of(const std::filesystem::path& file) {
  struct stat status{};
  if (::stat(file.c_str(), &status) != 0 || !S_ISREG(status.st_mode)) return std::nullopt;
  FileAccess access;
  access.owner_ = status.st_uid;
  access.group_ = status.st_gid;
  access.mode_ = status.st_mode & 0777;
  access.acl_ = read_attribute(file, acl_attribute);
  for (const char* name : {"security.selinux", "security.SMACK64", "system.nfs4_acl"}) {
    if (std::string value = read_attribute(file, name); !value.empty()) {
      access.labels_.emplace(name, std::move(value));
    }
  }
  return access;
}

void FileAccess::apply_to(const std::filesystem::path& file, const std::filesystem::path& shown_as,
                          const Log& log) const {
  if (::chown(file.c_str(), owner_, group_) != 0) {
    std::ignore = ::chown(file.c_str(), static_cast<uid_t>(-1), group_);
  }
  const FileAccess now = of(file).value_or(*this);

  Acl acl = decode_acl(acl_, mode_);
  const std::size_t entries_before = acl.size();
  const mode_t mask = acl[{ACL_MASK, no_id}];
  const mode_t others = acl[{ACL_OTHER, no_id}];
  const mode_t owners = acl[{ACL_USER_OBJ, no_id}];
  mode_t& members = acl[{ACL_GROUP_OBJ, no_id}];
  if (now.group_ != group_ && (!acl_.empty() || members != others)) {
    acl[{ACL_GROUP, group_}] |= members;
    // The members of the file's new group keep what they had, by name or as others.
    members = acl.contains({ACL_GROUP, now.group_}) ? 0 : others;
  }
  if (now.owner_ != owner_ && owner_ != 0 && (owners & mask & ~others) != 0) {
    acl[{ACL_USER, owner_}] = owners;
  }

  // The file may have inherited an ACL from its folder. With an ACL, a mode's group bits are the
  // mask, so the group's own are used for the case that the ACL cannot be set.
  ::removexattr(file.c_str(), acl_attribute);
  std::ignore = ::chmod(file.c_str(), (mode_ & 0707) | (members & mask) << 3);
  const bool needs_acl = !acl_.empty() || acl.size() > entries_before;
  bool kept = !needs_acl || write_attribute(file, acl_attribute, encode_acl(acl));
  for (const auto& [name, value] : labels_) {
    kept &=
        read_attribute(file, name.c_str()) == value || write_attribute(file, name.c_str(), value);
  }
  if (!kept) {
    log.warn(
        "{} cannot be given the owner ({}), group ({}), ACL and label of the database, so some "
        "users may be unable to open it",
        shown_as.native(), owner_, group_);
  }
}

}  // namespace copool::detail

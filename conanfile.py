import os
import re
from typing import Any

from conan import ConanFile
from conan.errors import ConanException, ConanInvalidConfiguration
from conan.tools.build import valid_min_cppstd
from conan.tools.cmake import CMake, CMakeDeps, CMakeToolchain, cmake_layout
from conan.tools.files import copy, load, rmdir
from conan.tools.scm import Version

required_conan_version = ">=2.4"


class CopoolConan(ConanFile):
    name = "copool"
    description = "Async SQLite, PostgreSQL and generic connection pools for Boost.Asio"
    license = "BSL-1.0"
    topics = ("asio", "coroutines", "connection-pool", "sqlite", "postgresql")
    package_type = "library"
    # Conan replaces these two declarations with objects of its own.
    settings: Any = "os", "arch", "compiler", "build_type"
    options: Any = {"shared": [True, False], "fPIC": [True, False], "with_postgres": [True, False]}
    default_options = {
        "shared": False,
        "fPIC": True,
        "with_postgres": False,
        "boost/*:header_only": True,
    }
    implements = ("auto_shared_fpic",)
    exports_sources = "CMakeLists.txt", "LICENSE", "include/*", "src/*", "third_party/*.cmake*"
    test_package_folder = "test/package/conan"

    def set_version(self) -> None:
        lists = load(self, os.path.join(self.recipe_folder, "CMakeLists.txt"))
        found = re.search(r"project\(copool VERSION (\S+)", lists)
        if found is None:
            raise ConanException("CMakeLists.txt gives no version")
        self.version = found.group(1)

    def layout(self) -> None:
        cmake_layout(self)

    def requirements(self) -> None:
        # A user's code reaches each of these, through copool's headers or a native handle.
        public = {"transitive_headers": True, "transitive_libs": True}
        self.requires("boost/[>=1.81.0 <2]", **public)
        self.requires("sqlite3/[>=3.40.1 <4]", **public)
        self.requires("spdlog/[>=1.10.0 <2]", **public)
        if self.options.with_postgres:
            self.requires("libpq/[>=14 <19]", **public)

    def build_requirements(self) -> None:
        self.tool_requires("cmake/[>=3.25]")

    def validate(self) -> None:
        compiler = self.settings.compiler
        oldest = {"gcc": 12, "clang": 19}.get(str(compiler))
        if self.settings.os != "Linux":
            raise ConanInvalidConfiguration("copool runs on Linux only.")
        if oldest is not None and Version(compiler.version) < oldest:
            raise ConanInvalidConfiguration(f"copool needs {compiler} {oldest} or newer.")
        if not compiler.get_safe("cppstd") or not valid_min_cppstd(self, 23):
            raise ConanInvalidConfiguration("copool needs C++23: add -s compiler.cppstd=23.")
        if compiler.get_safe("libcxx") == "libc++":
            raise ConanInvalidConfiguration("copool needs libstdc++, for std::move_only_function.")
        if self.dependencies["sqlite3"].options.get_safe("threadsafe") == "0":
            raise ConanInvalidConfiguration("copool needs sqlite3 with threadsafe=1 or 2.")
        for option in ("header_only", "use_std_fmt"):
            if self.dependencies["spdlog"].options.get_safe(option):
                raise ConanInvalidConfiguration(f"copool needs spdlog with {option}=False.")

    def generate(self) -> None:
        toolchain = CMakeToolchain(self)
        toolchain.cache_variables["COPOOL_WITH_POSTGRES"] = bool(self.options.with_postgres)
        toolchain.generate()
        CMakeDeps(self).generate()

    def build(self) -> None:
        cmake = CMake(self)
        cmake.configure()
        cmake.build()

    def package(self) -> None:
        copy(self, "LICENSE", self.source_folder, os.path.join(self.package_folder, "licenses"))
        CMake(self).install()
        rmdir(self, os.path.join(self.package_folder, "lib", "cmake"))
        module_source = os.path.join(self.source_folder, "src", "migrations")
        copy(self, "copool-embed.cmake", module_source, os.path.join(self.package_folder, "cmake"))
        rmdir(self, os.path.join(self.package_folder, "share"))

    def package_info(self) -> None:
        # Conan would call the whole package copool::copool, which is the core's name.
        self.cpp_info.set_property("cmake_target_name", "copool::all")
        self.cpp_info.set_property("cmake_build_modules", ["cmake/copool-embed.cmake"])

        core = self.cpp_info.components["core"]
        core.set_property("cmake_target_name", "copool::copool")
        core.libs = ["copool"]
        core.system_libs = ["m", "pthread"]
        core.requires = ["boost::headers", "sqlite3::sqlite3", "spdlog::spdlog"]

        if self.options.with_postgres:
            postgres = self.cpp_info.components["postgres"]
            postgres.set_property("cmake_target_name", "copool::postgres")
            postgres.libs = ["copool_postgres"]
            postgres.requires = ["core", "libpq::pq"]

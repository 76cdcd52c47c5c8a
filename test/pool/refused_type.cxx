// This must not compile, and the error must say what the type lacks.
#include <copool/pool/pool.hpp>

struct Socket {};

static_assert(sizeof(copool::Pool<Socket>) > 0);

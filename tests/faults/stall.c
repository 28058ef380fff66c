/* Preloaded into one process: while the file $STALL_FLAG exists, calls on the files that it names
 * hang. It holds a call ("sync" or "read"), a space, and the start of a path. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_stalled(const char *call, int descriptor) {
    char wanted[PATH_MAX + 8] = "", actual[PATH_MAX + 8] = "", link[32];
    int flag = open(getenv("STALL_FLAG"), O_RDONLY);
    if (flag < 0) return 0;
    long length = syscall(SYS_read, flag, wanted, sizeof wanted - 1);
    close(flag);
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    int start = sprintf(actual, "%s ", call);
    return length > 0 && readlink(link, actual + start, PATH_MAX) > 0 &&
           strncmp(actual, wanted, length) == 0;
}

#define STALLING(call, type, name, parameters, arguments)         \
    type name parameters {                                        \
        while (is_stalled(call, fd)) usleep(20000);               \
        return ((type(*) parameters)dlsym(RTLD_NEXT, #name))arguments; \
    }

STALLING("sync", int, fsync, (int fd), (fd))
STALLING("sync", int, fdatasync, (int fd), (fd))
STALLING("read", ssize_t, read, (int fd, void *to, size_t size), (fd, to, size))
STALLING("read", ssize_t, pread64, (int fd, void *to, size_t size, off64_t at), (fd, to, size, at))

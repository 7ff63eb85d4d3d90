#include "preload/session/daemon_socket.h"

#include "core/core.h"
#include "debug/assertions.h"
#include "fuse/lease_protocol.h"
#include "preload/fd/temporary_fds.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/session/retained_connections.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define FIRST_PROOF_OFFSET (INT64_C(1) << 60)

enum {
    /* A request that crashes every daemon must fail before the supervisor gives up the mount. */
    MAX_ATTEMPT_COUNT = 8,
    MAX_POOL_FILES = 2,
    FILE_LIST_BYTES = (MAX_POOL_FILES + 1) * PATH_MAX,
};

struct frame_header {
    uint32_t text_bytes, payload_bytes;
};

static bool connect_to_daemon(int connection, const char *name, uid_t daemon_uid)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t length = strnlen(name, DAEMON_ADDRESS_BYTES);
    memcpy(address.sun_path + 1, name, length);
    socklen_t size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + length);
    struct ucred peer;
    return TEMP_FAILURE_RETRY(connect(connection, (struct sockaddr *)&address, size)) == 0 &&
           !getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) &&
           peer.uid == daemon_uid;
}

static bool send_request(int connection, const char *name, const void *payload, size_t size)
{
    static char prefix[] = "{\"request\": \"", suffix[] = "\"}";
    struct frame_header frame_header = {strlen(prefix) + strlen(name) + strlen(suffix), size};
    struct iovec parts[] = {
        {&frame_header, sizeof frame_header},
        {prefix, strlen(prefix)},
        {(char *)name, strlen(name)},
        {suffix, strlen(suffix)},
        {(void *)payload, size},
    };
    return sendmsg(connection, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 5}, MSG_NOSIGNAL) >
           0;
}

static bool receive_with_fds(int connection, void *bytes, size_t size, int fds[MAX_PASSED_FDS])
{
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(MAX_PASSED_FDS * sizeof(int))];
    struct msghdr reply = {.msg_iov = &(struct iovec){bytes, size},
                           .msg_iovlen = 1,
                           .msg_control = control,
                           .msg_controllen = sizeof control};
    if (TEMP_FAILURE_RETRY(recvmsg(connection, &reply, MSG_CMSG_CLOEXEC)) != (ssize_t)size)
        return false;
    struct cmsghdr *header = CMSG_FIRSTHDR(&reply);
    if (header && header->cmsg_type == SCM_RIGHTS)
        memcpy(fds, CMSG_DATA(header), header->cmsg_len - CMSG_LEN(0));
    return true;
}

/* Returns false on an error or at the end of the stream. */
static bool receive_bytes(int connection, void *bytes, size_t size)
{
    for (ssize_t received_bytes; size;
         bytes = (char *)bytes + received_bytes, size -= (size_t)received_bytes)
        if ((received_bytes = TEMP_FAILURE_RETRY(recv(connection, bytes, size, 0))) <= 0)
            return false;
    return true;
}

/* Receives the header, the descriptors and the JSON text of a reply. Returns the size of the
 * payload that follows, -ENOTCONN if the reply is an error, or -ECONNRESET if the daemon has ended.
 */
static int64_t receive_reply_header(int connection, int fds[MAX_PASSED_FDS])
{
    static const char error_prefix[] = "{\"errno\"";
    struct frame_header frame_header;
    char text[sizeof error_prefix] = "";
    if (!receive_with_fds(connection, &frame_header, sizeof frame_header, fds) ||
        !receive_bytes(connection, text, MIN(frame_header.text_bytes, sizeof text - 1)))
        return -ECONNRESET;
    if (!strcmp(text, "{}"))
        return frame_header.payload_bytes;
    return strcmp(text, error_prefix) ? -ECONNRESET : -ENOTCONN; /* or the daemon's final frame */
}

/* Sends the request `name` without a payload. Returns what receive_reply_header does. */
static int64_t send_proof_request(int connection, const char *name)
{
    int unused_fds[MAX_PASSED_FDS];
    return send_request(connection, name, NULL, 0) ? receive_reply_header(connection, unused_fds)
                                                   : -ECONNRESET;
}

/* Binds `connection` to an automatic address. Returns the offset that this selects in
 * pmfs/pool/proof.py, or -1. */
static int64_t bind_for_proof(int connection)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct stat network_namespace;
    if (stat("/proc/thread-self/ns/net", &network_namespace) ||
        bind(connection, (struct sockaddr *)&address, sizeof address.sun_family) ||
        getsockname(connection, (struct sockaddr *)&address, &(socklen_t){sizeof address}))
        return -1;
    int64_t number = (uint32_t)network_namespace.st_ino;
    for (const char *digit = address.sun_path + 1; *digit; digit++)
        number = 16 * number + (*digit <= '9' ? *digit - '0' : *digit - 'a' + 10);
    return FIRST_PROOF_OFFSET + 4 * number;
}

static long set_lock(int fd, short type, int64_t offset, int64_t length)
{
    struct flock lock = {.l_type = type, .l_start = offset, .l_len = length};
    return raw_syscall(SYS_fcntl, (long)fd, (long)F_OFD_SETLK, &lock);
}

/* Returns a descriptor of `path` that holds both locks, or a negative errno. */
static int lock_pool_file(const char *path, int64_t offset)
{
    struct stat status;
    /* Opening any other device can have side effects. */
    if (stat(path, &status) || !(S_ISREG(status.st_mode) || !strncmp(path, "/dev/dax", 8)))
        return -EACCES;
    long flags = O_RDWR | O_CLOEXEC | O_NONBLOCK | O_NOCTTY;
    int fd = (int)raw_syscall(SYS_openat, (long)AT_FDCWD, path, flags);
    if (fd < 0)
        return fd == -EMFILE || fd == -ENFILE ? fd : -EACCES;
    if (!set_lock(fd, F_RDLCK, offset, 1) && !set_lock(fd, F_WRLCK, offset + 1, 1))
        return fd;
    raw_syscall(SYS_close, (long)fd);
    return -EACCES;
}

/* Locks each file that `list` names by its path, and has the daemon verify the locks. */
static int lock_and_verify(int connection, int64_t offset, const char *list)
{
    int pool_fds[MAX_POOL_FILES], file_count = 0, error = 0;
    for (; *list == '/' && file_count < MAX_POOL_FILES && !error; list += strlen(list) + 1) {
        pool_fds[file_count] = lock_pool_file(list, offset);
        error = MIN(pool_fds[file_count], 0);
        file_count += !error;
    }
    if (!error)
        error = (int)send_proof_request(connection, "proof.verify");
    for (int i = 0; i < file_count; i++) {
        set_lock(pool_fds[i], F_UNLCK, offset, 2); /* a forked child may share the open file */
        raw_syscall(SYS_close, (long)pool_fds[i]);
    }
    return error;
}

/* Follows the protocol of pmfs/client/proof.py, with locks at `offset`. Returns 0 or a negative
 * errno. */
static int prove_pool_access(int connection, int64_t offset)
{
    ASSERT(offset >= FIRST_PROOF_OFFSET);
    int64_t list_bytes = send_proof_request(connection, "proof.begin");
    if (list_bytes < 0 || list_bytes > FILE_LIST_BYTES)
        return list_bytes < 0 ? (int)list_bytes : -ENOTCONN;
    /* A signal handler's stack may be too small for the paths. Two NULs end the list. */
    uint64_t buffer_bytes = (uint64_t)list_bytes + 2;
    long list =
        raw_mmap(0, buffer_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (list < 0)
        return (int)list;
    int error = receive_bytes(connection, (char *)list, (size_t)list_bytes)
                    ? lock_and_verify(connection, offset, (char *)list)
                    : -ECONNRESET;
    raw_syscall(SYS_munmap, list, buffer_bytes);
    return error;
}

/* Sends `request` on a connection from the queue of its mount. Returns that connection, or -1. */
static int send_through_queue(const struct daemon_request *request)
{
    int queue = find_retained_queue(request->address);
    /* The queue may start with the connections of a daemon that has ended. */
    for (bool is_stale = queue >= 0; is_stale;) {
        int fds[MAX_PASSED_FDS] = {-1};
        if (!receive_with_fds(queue, &(char){0}, 1, fds) || fds[0] < 0)
            break;
        if (send_request(fds[0], request->name, request->payload, request->payload_bytes))
            return fds[0];
        is_stale = errno == EPIPE;
        close(fds[0]);
    }
    return -1;
}

/* Sends `request` on a new connection. Returns that connection, or a negative errno. */
static int send_through_listener(const struct daemon_request *request)
{
    int connection = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (connection < 0)
        return -errno;
    int64_t offset = request->is_keyed ? 0 : bind_for_proof(connection);
    uid_t daemon_uid = request->is_keyed ? request->daemon_uid : geteuid();
    int error =
        offset >= 0 && connect_to_daemon(connection, request->address, daemon_uid) ? 0 : -ENOTCONN;
    if (!error && !request->is_keyed)
        error = prove_pool_access(connection, offset);
    if (!error &&
        !send_request(connection, request->name, request->payload, request->payload_bytes))
        error = -ECONNRESET;
    if (error)
        close(connection);
    return error ?: connection;
}

/* Like daemon_exchange, but returns -ECONNRESET instead of repeating `request`. */
static int64_t exchange_once(const struct daemon_request *request, int fds[MAX_PASSED_FDS])
{
    memset(fds, -1, MAX_PASSED_FDS * sizeof *fds);
    int connection = request->is_keyed ? send_through_queue(request) : -1;
    if (connection < 0 && (connection = send_through_listener(request)) < 0)
        return connection;
    int64_t result = receive_reply_header(connection, fds);
    if (result > (int64_t)request->max_reply_bytes)
        result = -ENOTCONN;
    if (result > 0 && !receive_bytes(connection, request->reply, (size_t)result))
        result = -ECONNRESET;
    close(connection);
    for (int i = 0; i < MAX_PASSED_FDS && result < 0 && fds[i] >= 0; i++) {
        close(fds[i]);
        fds[i] = -1;
    }
    return result;
}

int64_t daemon_exchange(const struct daemon_request *request, int fds[MAX_PASSED_FDS])
{
    for (int attempt = 0; attempt < MAX_ATTEMPT_COUNT; attempt++) {
        int64_t result = WITH_STANDARD_FDS(exchange_once(request, fds));
        if (result != -ECONNRESET)
            return result;
    }
    return -EIO;
}

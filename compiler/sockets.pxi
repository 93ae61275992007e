
# edged_compiled/sockets.py, without its wrappers. None of the calls waits, so they keep the interpreter's lock.
cimport cpython.buffer as _c_buffer, cpython.exc as _c_exc, cpython.object as _c_object, libc.errno as _c_errno

cdef extern from "<sys/socket.h>":
    struct _c_iovec "iovec":
        void* iov_base
        size_t iov_len
    struct _c_msghdr "msghdr":
        _c_iovec* msg_iov
        size_t msg_iovlen
    Py_ssize_t _c_recv "recv"(int, void*, size_t, int)
    Py_ssize_t _c_sendmsg "sendmsg"(int, _c_msghdr*, int)
    enum:
        _c_NO_SIGNAL "MSG_NOSIGNAL"
        _c_MORE "MSG_MORE"

cdef extern from "<sys/epoll.h>":
    union _c_epoll_data "epoll_data":
        int fd
    struct _c_epoll_event "epoll_event":
        unsigned int events
        _c_epoll_data data
    int _c_epoll_wait "epoll_wait"(int, _c_epoll_event*, int, int)

cdef char _c_received[256 * 1024]

cdef bint _c_must_wait() except -1:
    if _c_errno.errno != _c_errno.EAGAIN and _c_errno.errno != _c_errno.EINTR:
        _c_exc.PyErr_SetFromErrno(OSError)
    return True

cdef bytes _c_receive(int descriptor, size_t most):
    cdef Py_ssize_t size = _c_recv(descriptor, _c_received, min(most, sizeof(_c_received)), 0)
    return None if size < 0 and _c_must_wait() else _c_received[:size]

cdef Py_ssize_t _c_transmit(int descriptor, list pieces, bint more) except -1:
    cdef _c_iovec vector[64]
    cdef _c_msghdr message
    cdef Py_buffer view
    cdef Py_ssize_t place, sent
    _c_string.memset(&message, 0, sizeof(message))
    message.msg_iov, message.msg_iovlen = vector, min(len(pieces), 64)
    for place in range(<Py_ssize_t>message.msg_iovlen):
        piece = pieces[place]
        if type(piece) is bytes:
            vector[place].iov_base, vector[place].iov_len = <char*><bytes>piece, len(<bytes>piece)
        else:
            # The list keeps it alive, and no Python runs before the call.
            _c_buffer.PyObject_GetBuffer(piece, &view, _c_buffer.PyBUF_SIMPLE)
            vector[place].iov_base, vector[place].iov_len = view.buf, view.len
            _c_buffer.PyBuffer_Release(&view)
    sent = _c_sendmsg(descriptor, &message, _c_NO_SIGNAL | (_c_MORE if more else 0))
    return 0 if sent < 0 and _c_must_wait() else sent

cdef list _c_ready_now(object epoll):
    cdef _c_epoll_event events[1024]
    cdef int place, count = _c_epoll_wait(_c_object.PyObject_AsFileDescriptor(epoll), events, 1024, 0)
    if count < 0 and _c_must_wait():
        return []
    return [<long>events[place].data.fd << 8 | events[place].events & 255 for place in range(count)]

cdef extern from "<fcntl.h>":
    Py_ssize_t _c_vmsplice "vmsplice"(int, _c_iovec*, size_t, unsigned int)
    Py_ssize_t _c_splice "splice"(int, void*, int, void*, size_t, unsigned int)
    enum:
        _c_NO_WAIT "SPLICE_F_NONBLOCK"
        _c_MORE_SPLICED "SPLICE_F_MORE"

cdef extern from "<unistd.h>":
    Py_ssize_t _c_read "read"(int, void*, size_t)

cdef extern from "<sys/socket.h>":
    ctypedef unsigned int _c_socklen "socklen_t"
    int _c_getsockopt "getsockopt"(int, int, int, void*, _c_socklen*)
    enum:
        _c_OF_SOCKET "SOL_SOCKET"
        _c_SEND_BUFFER "SO_SNDBUF"

cdef Py_ssize_t _c_splice_view(int descriptor, int outlet, int inlet, object view, size_t start, size_t stop) except -1:
    cdef int room = 0, error
    cdef _c_socklen length = sizeof(room)
    cdef Py_buffer whole
    cdef _c_iovec rest
    cdef Py_ssize_t piped, sent
    cdef size_t place = start
    _c_buffer.PyObject_GetBuffer(view, &whole, _c_buffer.PyBUF_SIMPLE)
    cdef char* memory = <char*>whole.buf
    stop = min(stop, <size_t>whole.len)
    _c_buffer.PyBuffer_Release(&whole)
    if _c_getsockopt(descriptor, _c_OF_SOCKET, _c_SEND_BUFFER, &room, &length) or start + room < stop:
        return 0
    while place < stop:
        rest.iov_base, rest.iov_len = memory + place, stop - place
        piped = _c_vmsplice(inlet, &rest, 1, _c_NO_WAIT)
        if piped <= 0:
            break
        sent = _c_splice(outlet, NULL, descriptor, NULL, piped, _c_NO_WAIT | (_c_MORE_SPLICED if place + piped < stop else 0))
        place += max(sent, 0)
        if sent < piped:
            # What is left in the pipe must not reach the next client.
            error = _c_errno.errno
            while _c_read(outlet, _c_received, sizeof(_c_received)) > 0:
                pass
            _c_errno.errno = error
            if sent < 0:
                _c_must_wait()
            break
    return place - start

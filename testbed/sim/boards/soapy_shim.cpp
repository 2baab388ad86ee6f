// A SoapySDR device that coerces its settings as a B200 does, and streams to usrp.py.
//
// Only readStream waits for an answer. UHD's Python binding holds the GIL in its other calls,
// and the board may be served by a thread of the same process.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <deque>
#include <fcntl.h>
#include <stdexcept>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

using namespace SoapySDR;
using std::string;
using Names = std::vector<string>;

namespace {

// Returns the lock's descriptor, or -1 if the board is unplugged or held by another process.
int claim(const string &board) {
    if (access((board + ".unplugged").c_str(), F_OK) == 0) return -1;
    const int fd = open((board + ".lock").c_str(), O_CREAT | O_RDWR | O_CLOEXEC, 0600);
    if (fd < 0 || flock(fd, LOCK_EX | LOCK_NB) == 0) return fd;
    close(fd);
    return -1;
}

class Usrp : public Device {
public:
    explicit Usrp(const Kwargs &args) : hasReference(!args.count("no_reference")) {
        sockaddr_un address{AF_UNIX, {}};
        std::strncpy(address.sun_path, args.at("board").c_str(), sizeof address.sun_path - 1);
        lock = claim(args.at("board"));
        link = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
        if (lock < 0 || connect(link, reinterpret_cast<sockaddr *>(&address), sizeof address)) {
            close(link), close(lock);
            throw std::runtime_error("the emulated USRP is not there");
        }
        replies = fdopen(link, "r");
        for (int dir : {SOAPY_SDR_RX, SOAPY_SDR_TX}) {
            set(dir, "rate", 1e6), set(dir, "RF", 100e6), set(dir, "BB", 0), set(dir, "gain", 0);
        }
    }
    ~Usrp() override { std::fclose(replies), close(lock); }

    string getDriverKey() const override { return "collision"; }
    string getHardwareKey() const override { return "B200 (emulated)"; }
    size_t getNumChannels(int) const override { return 1; }
    Names listAntennas(int dir, size_t) const override {
        return dir == SOAPY_SDR_TX ? Names{"TX/RX"} : Names{"TX/RX", "RX2"};
    }

    Names listClockSources() const override { return {"internal", "external", "gpsdo"}; }
    Names listSensors() const override { return {"ref_locked"}; }
    string readSensor(const string &) const override { return hasReference ? "true" : "false"; }
    ArgInfo getSensorInfo(const string &) const override { return flag(); }
    Names listSensors(int, size_t) const override { return {"lo_locked"}; }
    ArgInfo getSensorInfo(int, size_t, const string &) const override { return flag(); }
    string readSensor(int, size_t, const string &) const override {
        return pollsUntilLocked-- > 0 ? "false" : "true";
    }

    void setMasterClockRate(double rate) override { clock = std::clamp(rate, 5e6, 61.44e6); }
    double getMasterClockRate() const override { return clock; }
    RangeList getSampleRateRange(int, size_t) const override { return {{clock / 512, clock}}; }
    double getSampleRate(int dir, size_t) const override { return get(dir, "rate"); }
    void setSampleRate(int dir, size_t, double rate) override {
        set(dir, "rate", clock / std::clamp(std::round(clock / rate), 1.0, 512.0));
    }
    RangeList getBandwidthRange(int, size_t) const override { return {{200e3, 56e6}}; }
    double getBandwidth(int, size_t) const override { return 56e6; }

    Names listFrequencies(int, size_t) const override { return {"RF", "BB"}; }
    RangeList getFrequencyRange(int, size_t, const string &part) const override {
        return {part == "RF" ? Range(50e6, 6e9) : Range(-clock / 2, clock / 2)};
    }
    double getFrequency(int dir, size_t, const string &part) const override { return get(dir, part); }
    void setFrequency(int dir, size_t, const string &part, double hz, const Kwargs &) override {
        const double step = part == "RF" ? 2.384 : clock / 4294967296.0;
        set(dir, part, coerce(hz, getFrequencyRange(dir, 0, part)[0], step));
        pollsUntilLocked = 2;
    }

    Names listGains(int, size_t) const override { return {"PGA"}; }
    Range getGainRange(int dir, size_t, const string &) const override {
        return dir == SOAPY_SDR_TX ? Range(0, 89.75, 0.25) : Range(0, 76, 1);
    }
    double getGain(int dir, size_t, const string &) const override { return get(dir, "gain"); }
    void setGain(int dir, size_t, const string &name, double db) override {
        const Range range = getGainRange(dir, 0, name);
        set(dir, "gain", coerce(db, range, range.step()));
    }

    long long getHardwareTime(const string &) const override { return nanoseconds(now); }

    Stream *setupStream(int dir, const string &, const std::vector<size_t> &, const Kwargs &args) override {
        if (dir == SOAPY_SDR_TX) {
            const auto policy = args.find("underflow_policy");
            const bool drop = policy != args.end() && policy->second == "next_burst";
            tell("set drop_late_bursts " + std::to_string(drop) + "\n");
            set(dir, "stream", 1);  // A B200 powers its TX chain once there is a streamer.
        }
        return reinterpret_cast<Stream *>(&directions[dir == SOAPY_SDR_RX]);
    }
    void closeStream(Stream *stream) override { turn(stream, 0); }
    int activateStream(Stream *stream, int, long long, size_t) override { return turn(stream, 1); }
    int deactivateStream(Stream *stream, int, long long) override { return turn(stream, 0); }

    int readStream(Stream *, void *const *buffers, size_t wanted, int &flags, long long &timeNs,
                   long timeoutUs) override {
        tell("read " + std::to_string(wanted) + " " + std::to_string(timeoutUs) + "e-6\n");
        char line[128], verb[16], first[32];
        long long second;
        while (std::fgets(line, sizeof line, replies) &&
               std::sscanf(line, "%15s %31s %lld", verb, first, &second) == 3) {
            if (!std::strcmp(verb, "timeout")) return SOAPY_SDR_TIMEOUT;
            if (!std::strcmp(verb, "overflow")) return SOAPY_SDR_OVERFLOW;
            if (!std::strcmp(verb, "event")) {
                events.emplace_back(first, second);
                continue;
            }
            if (size_t(second) > wanted || std::fread(buffers[0], 8, second, replies) != size_t(second)) break;
            flags = SOAPY_SDR_HAS_TIME, timeNs = nanoseconds(std::stoll(first));
            now = std::stoll(first) + second;
            return second;
        }
        throw std::runtime_error("usb rx transfer status: LIBUSB_TRANSFER_NO_DEVICE");
    }

    int writeStream(Stream *, const void *const *buffers, size_t count, int &flags, long long timeNs,
                    long) override {
        const long long start = flags & SOAPY_SDR_HAS_TIME ? timeNsToTicks(timeNs, rate()) : now;
        const string samples(static_cast<const char *>(buffers[0]), 8 * count);
        const string head = "write " + std::to_string(start) + " " + std::to_string(count) + "\n";
        return tell(head + samples) ? int(count) : SOAPY_SDR_STREAM_ERROR;
    }

    int readStreamStatus(Stream *, size_t &mask, int &flags, long long &timeNs, long) override {
        if (events.empty()) return SOAPY_SDR_TIMEOUT;
        const auto [name, index] = events.front();
        events.pop_front();
        mask = 1, timeNs = nanoseconds(index);
        flags = SOAPY_SDR_HAS_TIME | (name == "burst_ack" ? SOAPY_SDR_END_BURST : 0);
        return name == "time_error" ? SOAPY_SDR_TIME_ERROR : name == "underflow" ? SOAPY_SDR_UNDERFLOW : 0;
    }

private:
    static ArgInfo flag() {
        ArgInfo info;
        info.type = ArgInfo::BOOL;
        return info;
    }
    static double coerce(double value, const Range &range, double step) {
        return std::round(std::clamp(value, range.minimum(), range.maximum()) / step) * step;
    }
    static string key(int dir, const string &name) { return (dir == SOAPY_SDR_TX ? "tx_" : "rx_") + name; }
    double get(int dir, const string &name) const { return settings.at(key(dir, name)); }
    double rate() const { return get(SOAPY_SDR_RX, "rate"); }
    long long nanoseconds(long long index) const { return ticksToTimeNs(index, rate()); }

    void set(int dir, const string &name, double value) {
        char text[32];
        std::snprintf(text, sizeof text, "%.17g", settings[key(dir, name)] = value);
        tell("set " + key(dir, name) + " " + text + "\n");
    }
    int turn(Stream *stream, int on) {
        set(*reinterpret_cast<int *>(stream), "stream", on);
        return 0;
    }
    bool tell(const string &bytes) {
        for (size_t done = 0; done < bytes.size();) {
            const ssize_t sent = send(link, bytes.data() + done, bytes.size() - done, MSG_NOSIGNAL);
            if (sent < 0 && errno != EINTR) return false;
            done += std::max<ssize_t>(sent, 0);
        }
        return true;
    }

    const bool hasReference;
    int lock, link;
    FILE *replies;
    int directions[2] = {SOAPY_SDR_TX, SOAPY_SDR_RX};
    double clock = 32e6;
    long long now = 0;
    mutable int pollsUntilLocked = 0;
    std::map<string, double> settings;
    std::deque<std::pair<string, long long>> events;
};

KwargsList findUsrp(const Kwargs &args) {
    const int fd = args.count("board") ? claim(args.at("board")) : -1;
    if (fd < 0) return {};
    close(fd);
    return {args};
}

Registry registration("collision", findUsrp, [](const Kwargs &args) -> Device * { return new Usrp(args); },
                      SOAPY_SDR_ABI_VERSION);

}  // namespace

# At the top of a clone: docker build -f examples/deploy/Dockerfile -t meshhost .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /out/meshhost ./cmd/meshhost

# The program needs nothing of Alpine but its root certificates, and the StatefulSet its shell.
FROM alpine:3.22
RUN mkdir -m 700 /data && chown 65532:65532 /data
COPY --from=build /out/meshhost /usr/local/bin/meshhost
USER 65532:65532
ENV MESHHOST_DATA=/data MESHHOST_LISTEN=0.0.0.0:7700
VOLUME /data
EXPOSE 7700 7701
ENTRYPOINT ["meshhost"]
CMD ["serve"]
